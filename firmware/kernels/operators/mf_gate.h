/*
 * The sigmoid and tanh of LiteRT's fused LSTM, which it computes in 16-bit fixed point and not by
 * the table of its LOGISTIC. An argument has `bits` whole bits, and a result none.
 */
#ifndef MF_GATE_H
#define MF_GATE_H

#include "mf_fixed.h"

MF_INLINE int32_t mf_clamp_int16(int32_t value) {
    return mf_clamp(value, INT16_MIN, INT16_MAX);
}

MF_INLINE int32_t mf_multiply_q15(int32_t a, int32_t b) {
    return (a * b + (1 << 14)) >> 15;
}

/* exp(x) for x < 0: a series about -1/8 for the last quarter, and a factor for each bit above. */
MF_SHARED int32_t mf_exp_q15(int32_t x, int32_t bits) {
    static const int16_t factors[] = {25520, 19875, 12055, 4435, 600, 11, 0, 0, 0};
    const int32_t quarter = 1 << (13 - bits), exp_eighth = 28918, third = 10923;
    const int32_t rest = (x & (quarter - 1)) - quarter;
    const int32_t t = rest * (1 << bits) + 4096, t2 = mf_multiply_q15(t, t);
    const int32_t upper = mf_shift_right(mf_multiply_q15(t2, t2), 2) + mf_multiply_q15(t2, t);
    const int32_t series = t + mf_shift_right(mf_multiply_q15(upper, third) + t2, 1);
    int32_t result = mf_min(exp_eighth + mf_multiply_q15(exp_eighth, series), INT16_MAX);
    for (int32_t left = (rest - x) >> (13 - bits), bit = 0; left > 0; left >>= 1, bit++) {
        if (left & 1) {
            result = mf_multiply_q15(result, factors[bit]);
        }
    }
    return result;
}

/* 2 / (1 + x) with two whole bits, for x from 0 to 1, by three steps of Newton's method. */
MF_SHARED int32_t mf_two_over_one_plus(int32_t x) {
    const int32_t half = (x + 32768) >> 1;
    int32_t y = 23130 + mf_multiply_q15(half, -15420); /* 48/17 - 32/17 * half */
    for (int step = 0; step < 3; step++) {
        y += 4 * mf_multiply_q15(y, 8192 - mf_multiply_q15(half, y));
    }
    return y;
}

MF_INLINE int32_t mf_gate_sigmoid(int32_t x) {
    if (x == 0) {
        return 1 << 14;
    }
    const int32_t y = mf_min(2 * mf_two_over_one_plus(mf_exp_q15(x < 0 ? x : -x, 3)), INT16_MAX);
    return x < 0 ? INT16_MAX - y : y;
}

MF_INLINE int32_t mf_gate_tanh(int32_t x, int32_t bits) {
    if (x == 0) {
        return 0;
    }
    const int32_t e = mf_exp_q15(x < 0 ? x : -x, bits + 1);
    const int32_t y = mf_min(4 * (mf_two_over_one_plus(e) - 8192), INT16_MAX);
    return x < 0 ? -y : y;
}

#endif
