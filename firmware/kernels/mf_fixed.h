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

/* offset + a * b / 2^32, rounded to nearest. `b` is not negative. */
MF_INLINE int32_t mf_multiply_high(int32_t a, int32_t b, int32_t offset) {
#if defined(__GNUC__) && defined(__ARM_FEATURE_DSP)
    int32_t result;
    __asm__("smmlar %0, %1, %2, %3" : "=r"(result) : "r"(a), "r"(b), "r"(offset));
    return result;
#elif defined(__ARM_ARCH_ISA_THUMB) && __ARM_ARCH_ISA_THUMB == 1
    /* A Cortex-M0 multiplies 32 bits only, and its library takes three times as long for 64. */
    uint32_t a_low = (uint16_t)a, b_low = (uint16_t)b;
    int32_t middle = (a >> 16) * (int32_t)b_low + (int32_t)(a_low * b_low >> 16);
    uint32_t rest = a_low * (uint32_t)(b >> 16) + (uint16_t)middle + 0x8000;
    return offset + (a >> 16) * (b >> 16) + (middle >> 16) + (int32_t)(rest >> 16);
#else
    return offset + (int32_t)(((int64_t)a * b + 0x80000000) >> 32);
#endif
}

/* offset + a * b / 2^32, rounded down. */
MF_INLINE int32_t mf_multiply_floor(int32_t a, int32_t b, int32_t offset) {
#if defined(__GNUC__) && defined(__ARM_FEATURE_DSP)
    int32_t result;
    __asm__("smmla %0, %1, %2, %3" : "=r"(result) : "r"(a), "r"(b), "r"(offset));
    return result;
#else
    return offset + (int32_t)(((int64_t)a * b) >> 32);
#endif
}

MF_INLINE int32_t mf_saturate(int32_t value, int32_t low, int32_t high) {
#if defined(__GNUC__) && defined(__ARM_FEATURE_SAT)
    int32_t result;
    if (low == INT8_MIN && high == INT8_MAX) {
        __asm__("ssat %0, #8, %1" : "=r"(result) : "r"(value));
        return result;
    }
    if (low == INT16_MIN && high == INT16_MAX) {
        __asm__("ssat %0, #16, %1" : "=r"(result) : "r"(value));
        return result;
    }
    if (low == 0 && high == INT16_MAX) {
        __asm__("usat %0, #15, %1" : "=r"(result) : "r"(value));
        return result;
    }
#endif
    return mf_clamp(value, low, high);
}

/* The same as mf_scale in fewer instructions, for a value whose double still fits. */
MF_INLINE int32_t mf_scale_small(int32_t value, mf_scaling scaling) {
    if (scaling.shift > 0 || (scaling.shift == 0 && scaling.multiplier == 1 << 30)) {
        return mf_scale(value, scaling);
    }
    int32_t doubled = 2 * value, half = (int32_t)(1u << -scaling.shift >> 1);
    int32_t product = mf_multiply_high(doubled, scaling.multiplier, half);
    return half ? (product + (doubled >> 31)) >> -scaling.shift : product;
}

/* Scales a product of two int16. Only -32768 times itself is not small. */
MF_INLINE int32_t mf_scale_product(int32_t a, int32_t b, mf_scaling scaling) {
    return a * b == 1 << 30 ? mf_scale(1 << 30, scaling) : mf_scale_small(a * b, scaling);
}

/* Scales a 48-bit sum of int16 products: one rounding, of a multiplier cut to 16 bits. */
MF_INLINE int32_t mf_requantize_int64(int64_t value, int32_t multiplier, int32_t shift) {
    int32_t reduced = multiplier < 0x7FFF0000 ? (multiplier + (1 << 15)) >> 16 : 0x7FFF;
    return (int32_t)((((value * reduced) >> (14 - shift)) + 1) >> 1);
}

#endif
