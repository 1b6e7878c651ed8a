/*
 * Fixed-point scaling that rounds as LiteRT's reference kernels do.
 * Shifts of negative values are arithmetic.
 */
#ifndef MF_FIXED_H
#define MF_FIXED_H

#include "mf_base.h"

/* The real number multiplier * 2^(shift - 31). */
typedef struct {
    int32_t multiplier;
    int32_t shift;
} mf_scaling;

/* value * 2^bits, wrapping on overflow. */
MF_INLINE int32_t mf_shift_left(int32_t value, int32_t bits) {
    return (int32_t)((uint32_t)value << bits);
}

/* a * b / 2^31, with halves rounded up. At most one of the two may be INT32_MIN. */
MF_INLINE int32_t mf_multiply_q31(int32_t a, int32_t b) {
    return (int32_t)(((int64_t)a * b + (1 << 30)) >> 31);
}

/* value / 2^bits for 0 to 31 bits and any value but INT32_MIN, with halves rounded away from zero.
 */
MF_INLINE int32_t mf_shift_right(int32_t value, int32_t bits) {
    if (bits == 0) {
        return value;
    }
    int32_t halves = (int32_t)((uint32_t)value - (value < 0)) >> (bits - 1);
    return halves - (halves >> 1);
}

/* Scales with two roundings, as most operators do. */
MF_INLINE int32_t mf_requantize(int32_t value, int32_t multiplier, int32_t shift) {
    int32_t product = mf_multiply_q31(mf_shift_left(value, mf_max(shift, 0)), multiplier);
    return mf_shift_right(product, mf_max(-shift, 0));
}

MF_INLINE int32_t mf_scale(int32_t value, mf_scaling scaling) {
    return mf_requantize(value, scaling.multiplier, scaling.shift);
}

/* Scales a 48-bit sum of int16 products: one rounding, of a multiplier cut to 16 bits. */
MF_INLINE int32_t mf_requantize_int64(int64_t value, int32_t multiplier, int32_t shift) {
    int32_t reduced = multiplier < 0x7FFF0000 ? (multiplier + (1 << 15)) >> 16 : 0x7FFF;
    return (int32_t)((((value * reduced) >> (14 - shift)) + 1) >> 1);
}

#endif
