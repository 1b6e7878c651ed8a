/* A sum or difference of int8 values as one multiply-add each, where that gives LiteRT's bytes. */
#ifndef MF_LINEAR_H
#define MF_LINEAR_H

#include "mf_walk.h"

#if defined(__ARM_FEATURE_MVE)
#include <arm_mve.h>
#endif

/* y = (a * first + b * second + offset) >> shift, for rows of `length` values. */
typedef struct {
    int32_t length;
    int32_t first, second, offset, shift;
    int32_t low, high;
} mf_linear_params;

/* Returns how many values it did. */
MF_INLINE int32_t mf_linear_vectors(const mf_linear_params *p, const int8_t *a, const int8_t *b,
                                    int8_t *y) {
#if defined(__ARM_FEATURE_MVE)
    MF_UNROLL(4)
    for (int32_t left = p->length / 4; left > 0; left--, a += 4, b += 4, y += 4) {
        int32x4_t sum = vmlasq_n_s32(vldrbq_s32(a), vdupq_n_s32(p->first), p->offset);
        sum = vshlq_s32(vmlaq_n_s32(sum, vldrbq_s32(b), p->second), vdupq_n_s32(-p->shift));
        vstrbq_s32(y, vminq_s32(vmaxq_s32(sum, vdupq_n_s32(p->low)), vdupq_n_s32(p->high)));
    }
    return p->length & ~3;
#else
    (void)p, (void)a, (void)b, (void)y;
    return 0;
#endif
}

MF_INLINE int32_t mf_linear_clamp(const mf_linear_params *p, int32_t value) {
#if defined(__ARM_FEATURE_SAT) && defined(__GNUC__)
    if (p->low == INT8_MIN && p->high == INT8_MAX) {
        return (int32_t)__builtin_arm_ssat(value, 8);
    }
#endif
    return mf_clamp(value, p->low, p->high);
}

MF_INLINE void mf_linear(const mf_linear_params *p, const mf_walk *rows, const int8_t *first,
                         const int8_t *second, int8_t *output) {
    MF_WALK(*rows, first_start, second_start) {
        const int8_t *a = first + first_start, *b = second + second_start;
        MF_UNROLL(4)
        for (int32_t i = mf_linear_vectors(p, a, b, output); i < p->length; i++) {
            int32_t sum = a[i] * p->first + b[i] * p->second + p->offset;
            output[i] = (int8_t)mf_linear_clamp(p, sum >> p->shift);
        }
        output += p->length;
    }
}

#endif
