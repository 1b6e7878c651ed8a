/* Reciprocals by Newton's method in fixed point, with as many steps as LiteRT takes. */
#ifndef MF_NEWTON_H
#define MF_NEWTON_H

#include "mf_fixed.h"

MF_INLINE int32_t mf_leading_zeros(uint32_t value) {
    int32_t zeros = 0;
    for (int32_t bits = 16; bits > 0; bits /= 2) {
        if (value >> (32 - bits) == 0) {
            value <<= bits;
            zeros += bits;
        }
    }
    return zeros;
}

MF_INLINE int32_t mf_saturating_shift_left(int32_t value, int32_t bits) {
    int32_t limit = INT32_MAX >> bits;
    return value > limit ? INT32_MAX : value < -limit ? INT32_MIN : mf_shift_left(value, bits);
}

/* 1 / x for x from 1 to 2. Both have 31 fraction bits. */
MF_SHARED int32_t mf_reciprocal(uint32_t x) {
    int32_t half = (int32_t)(x >> 1);
    /* With 29 fraction bits, from the line 48/17 - 32/17 * half. */
    int32_t estimate = 1515870810 + mf_multiply_q31(half, -1010580540);
    for (int step = 0; step < 3; step++) {
        int32_t error = (1 << 29) - mf_multiply_q31(half, estimate);
        estimate += mf_saturating_shift_left(mf_multiply_q31(estimate, error), 2);
    }
    return mf_saturating_shift_left(estimate, 1);
}

/* 1 / sqrt(x) as a multiplier and shift; 1 for an x of 0. */
MF_SHARED mf_scaling mf_reciprocal_root(int32_t x) {
    mf_scaling result = {INT32_MAX, 0};
    if (x <= 1) {
        return result;
    }
    /* Move x by whole pairs of bits until it has 28 or 29 bits. */
    int32_t pairs = (mf_leading_zeros((uint32_t)x) - 1) / 2 - 1;
    int32_t half = mf_shift_right((pairs < 0 ? x >> 2 : x << 2 * pairs) >> 1, 1);
    int32_t estimate = 1 << 28;
    for (int step = 0; step < 5; step++) {
        int32_t cube = mf_multiply_q31(mf_multiply_q31(estimate, estimate), estimate);
        int32_t excess = mf_multiply_q31(half, mf_saturating_shift_left(cube, 6));
        estimate = mf_saturating_shift_left(mf_multiply_q31(3 << 27, estimate) - excess, 3);
    }
    result.multiplier = mf_multiply_q31(estimate, 1518500250) << mf_max(pairs - 11, 0);
    result.shift = mf_min(pairs - 11, 0);
    return result;
}

/* a / b, scaled. A divisor of 0, at which LiteRT stops, counts as 1. */
MF_SHARED int32_t mf_divide(int32_t a, int32_t b, mf_scaling scaling) {
    uint32_t divisor = (uint32_t)mf_max(mf_max(b, -b), 1);
    int32_t dividend = b < 0 ? -a : a;
    int32_t zeros = mf_leading_zeros(divisor);
    int32_t headroom = mf_leading_zeros((uint32_t)(dividend < 0 ? ~dividend : dividend) * 2 + 1);
    int32_t quotient = mf_requantize(dividend, mf_reciprocal(divisor << zeros), headroom);
    int32_t shift = mf_max(headroom + 31 - zeros - scaling.shift, 0);
    int32_t y = mf_multiply_q31(quotient, scaling.multiplier);
    /* For a quotient near 0, LiteRT shifts by more than a word has bits. Its result is this. */
    y = shift > 31 ? (y >> (shift & 31)) + (y >= 0) : mf_shift_right(y, shift);
    return mf_clamp(y, -(1 << 17), 1 << 17);
}

#endif
