/* mf_fixed.h for four values at a time, on cores with Helium. */
#ifndef MF_VECTOR_H
#define MF_VECTOR_H

#include "mf_fixed.h"

#if defined(__ARM_FEATURE_MVE)
#include <arm_mve.h>

/* mf_requantize plus a zero point. VRSHL rounds halves up, so negative values first lose 1. */
MF_INLINE int32x4_t mf_vector_requantize(int32x4_t value, int32x4_t multiplier, int32x4_t shift,
                                         int32_t zero) {
    int32x4_t right = vminq_s32(shift, vdupq_n_s32(0));
    value = vqrdmulhq_s32(vshlq_s32(value, vsubq_s32(shift, right)), multiplier);
    value = vrshlq_s32(vaddq_s32(value, vshrq_n_s32(vandq_s32(value, right), 31)), right);
    return zero ? vqaddq_n_s32(value, zero) : value;
}

MF_INLINE int32x4_t mf_vector_rescale(int32x4_t value, mf_scaling scaling, int32_t zero) {
    return mf_vector_requantize(value, vdupq_n_s32(scaling.multiplier), vdupq_n_s32(scaling.shift),
                                zero);
}

MF_INLINE int32x4_t mf_vector_clamp(int32x4_t value, int32_t low, int32_t high) {
    if (low == INT8_MIN && high == INT8_MAX) { /* as quick, and leaves two registers free */
        return vshrq_n_s32(vqshlq_n_s32(value, 24), 24);
    }
    return vminq_s32(vmaxq_s32(value, vdupq_n_s32(low)), vdupq_n_s32(high));
}

#endif
#endif
