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

#endif
