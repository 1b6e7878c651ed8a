/* Products of two matrices that may both be computed at run time, as in attention. */
#ifndef MF_MATMUL_H
#define MF_MATMUL_H

#include "mf_fixed.h"
#include "mf_walk.h"

typedef struct {
    int32_t first_zero, second_zero, output_zero;
    mf_scaling scaling;
} mf_matmul_params;

/* `outputs` walks to the start of each output's row and column, and `depth` along both. */
MF_INLINE void mf_matmul_int8(const mf_matmul_params *p, const mf_walk *outputs,
                              const mf_axis *depth, const int8_t *first, const int8_t *second,
                              int8_t *output) {
    MF_WALK(*outputs, row, column) {
        int32_t sum = 0;
        MF_UNROLL(8)
        MF_ALONG(*depth, a, row, b, column) {
            sum += (first[a] - p->first_zero) * (second[b] - p->second_zero);
        }
        *output++ =
            (int8_t)mf_clamp(mf_scale(sum, p->scaling) + p->output_zero, INT8_MIN, INT8_MAX);
    }
}

MF_INLINE void mf_matmul_int16(const mf_matmul_params *p, const mf_walk *outputs,
                               const mf_axis *depth, int second_element_size, const int16_t *first,
                               const void *second, int16_t *output) {
    MF_WALK(*outputs, row, column) {
        int64_t sum = 0;
        MF_UNROLL(8)
        MF_ALONG(*depth, a, row, b, column) {
            sum += (int64_t)first[a] * (mf_get(second, b, second_element_size) - p->second_zero);
        }
        int32_t y = mf_requantize_int64(sum, p->scaling.multiplier, p->scaling.shift);
        *output++ = (int16_t)mf_clamp(y, INT16_MIN, INT16_MAX);
    }
}

#endif
