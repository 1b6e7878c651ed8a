/* Between floats and integers, at the two ends of a model. No maths library is needed. */
#ifndef MF_FLOAT_H
#define MF_FLOAT_H

#include "mf_base.h"

/* Rounds halves away from zero and saturates. NaN gives `low`. */
MF_INLINE void mf_quantize(int32_t count, float scale, int32_t zero, int32_t low, int32_t high,
                           int width, const float *input, void *output) {
    for (int32_t i = 0; i < count; i++) {
        float steps = input[i] / scale;
        int32_t doubled = steps > 1e5f ? 200000 : steps >= -1e5f ? (int32_t)(2 * steps) : -200000;
        mf_set(output, i, width, mf_clamp(doubled - doubled / 2 + zero, low, high));
    }
}

MF_INLINE void mf_dequantize(int32_t count, float scale, int32_t zero, int width, const void *input,
                             float *output) {
    for (int32_t i = 0; i < count; i++) {
        output[i] = scale * (float)(mf_get(input, i, width) - zero);
    }
}

#endif
