/* The little floating-point maths that the front end needs, so that it links without libm. */
#ifndef MF_REAL_H
#define MF_REAL_H

#include "mf_base.h"

#define MF_INFINITY_BITS 0x7F800000u
#define MF_ONE_BITS 0x3F800000u
#define MF_TIMES_TWO_BITS 0x00800000u /* added to the bits of a normal float */
#define MF_LN2 0.69314718f

#if defined(__GNUC__)
#define MF_USUALLY(condition) __builtin_expect(condition, 1)
#else
#define MF_USUALLY(condition) (condition)
#endif

MF_INLINE uint32_t mf_bits(float value) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

MF_INLINE float mf_from_bits(uint32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/*
 * Magnitudes are ordered as their bits are, with NaN above infinity. Comparing bits is cheap
 * without an FPU, and still sees NaN under -ffast-math.
 */
MF_INLINE uint32_t mf_magnitude_bits(float value) {
    return mf_bits(value) & 0x7FFFFFFFu;
}

MF_INLINE float mf_abs(float value) {
    return mf_from_bits(mf_magnitude_bits(value));
}

/*
 * A product that the compiler will not fuse with a sum. The single-precision FPUs of the Cortex-M4
 * and M33 take three cycles for a fused multiply-add, and two for the pair.
 */
MF_INLINE float mf_product(float a, float b) {
    float product = a * b;
#if defined(__GNUC__) && defined(__arm__) && defined(__ARM_FP) && __ARM_FP == 4
    __asm__("" : "+t"(product));
#endif
    return product;
}

/* For value >= 0. Halving the exponent is within 7 %, and each Newton step squares the error. */
MF_INLINE float mf_sqrt(float value) {
    float root = mf_from_bits((mf_bits(value) + MF_ONE_BITS) >> 1);
    MF_UNROLL(3)
    for (int step = 0; step < 3; step++) {
        root = 0.5f * (root + value / root);
    }
    return root;
}

/* For normal value > 0: 2^e * m with m near 1, and log m = 2 atanh((m - 1) / (m + 1)). */
MF_INLINE float mf_log(float value) {
    const uint32_t root_half_bits = 0x3F3504F3u;
    const uint32_t shifted = mf_bits(value) + (MF_ONE_BITS - root_half_bits);
    const float m = mf_from_bits((shifted & 0x007FFFFFu) + root_half_bits);
    const float t = (m - 1.0f) / (m + 1.0f), t2 = t * t;
    const float series = 2.0f + t2 * (2.0f / 3 + t2 * (2.0f / 5 + t2 * (2.0f / 7)));
    return (float)((int32_t)(shifted >> 23) - 127) * MF_LN2 + t * series;
}

/* For value <= 0: 2^-n times a Taylor series in the remainder. */
MF_INLINE float mf_exp(float value) {
    if (value < -80.0f) {
        return 0.0f;
    }
    const uint32_t n = (uint32_t)(0.5f - value / MF_LN2);
    const float r = value + (float)n * MF_LN2;
    const float tail = 1.0f / 6 + r * (1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720)));
    return (1.0f + r * (1.0f + r * (0.5f + r * tail))) * mf_from_bits(MF_ONE_BITS - (n << 23));
}

#endif
