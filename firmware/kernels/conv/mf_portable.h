/*
 * The inner loops of convolution, dense and pool layers, for any processor. mf_dsp.h and
 * mf_helium.h define the same loops for theirs. A model names one of the three as MF_LOOPS: the one
 * for which its weights were packed.
 */
#ifndef MF_PORTABLE_H
#define MF_PORTABLE_H

#include "mf_scalar.h"

/* ---- Data movement ---- */

/* Copies forwards, so `to` may overlap `from` if it comes first. */
MF_INLINE void mf_copy_bytes(void *to, const void *from, int32_t bytes) {
    mf_scalar_copy_bytes(to, from, bytes);
}

MF_INLINE void mf_fill_values(void *to, int32_t element_size, int32_t value, int32_t count) {
    mf_scalar_fill_values(to, element_size, value, count);
}

/* Puts `count` values that lie `step` apart side by side. */
MF_INLINE void mf_collect(void *to, int32_t to_element_size, const void *from, int32_t element_size,
                          int32_t step, int32_t count) {
    mf_scalar_collect(to, to_element_size, from, element_size, step, count);
}

/* ---- Convolutions ---- */

#define MF_PAIRED_FIR 0 /* whether mf_filter_line takes words of two samples, and keeps no sums */

/* sums[i] is the product of the weights with the values from i * step on, for whole fours of i. */
MF_INLINE void mf_products(const mf_conv_params *p, const int8_t *weights, const void *values,
                           int32_t step, int32_t count, int32_t *sums) {
    for (int32_t i = 0; i < count; i += 4) {
        const void *x = mf_read_at(values, i * step, p->element_size);
        int32_t sum[4] = {0, 0, 0, 0};
        MF_UNROLL(4)
        for (int32_t k = 0; k < p->depth; k++) {
            MF_UNROLL(4)
            for (int32_t j = 0; j < 4; j++) {
                sum[j] += weights[k] * mf_get(x, j * step + k, p->element_size);
            }
        }
        MF_UNROLL(4)
        for (int32_t j = 0; j < 4; j++) {
            sums[i + j] = sum[j];
        }
    }
}

/* The sums of two channels, a batch apart, for `count` patches. */
MF_INLINE void mf_two_products(const mf_conv_params *p, const int8_t *weights, const void *patches,
                               int32_t count, int32_t *sums) {
    mf_products(p, weights, patches, p->depth, count, sums);
    mf_products(p, weights + p->depth, patches, p->depth, count, sums + p->batch);
}

/* Finishes one channel of `count` positions. */
MF_INLINE void mf_finish_run(const mf_conv_params *p, int32_t index, const int32_t *sums,
                             int32_t count, void *out) {
    mf_scalar_finish_run(p, index, sums, count, out);
}

/* Computes one channel of `count` windows that slide along a line. */
MF_INLINE void mf_filter_line(const mf_conv_params *p, int32_t index, const void *line,
                              int32_t count, int32_t *sums, void *out) {
    mf_products(p, mf_read_at(p->weights, index * p->depth, 1), line, p->columns.stride, count,
                sums);
    mf_finish_run(p, index, sums, count, out);
}

/* ---- Depthwise convolutions and pools: lanes are neighbouring channels ---- */

typedef mf_scalar_lanes mf_lanes;

MF_INLINE mf_lanes mf_lanes_start(const mf_conv_params *p) {
    return mf_scalar_lanes_start(p);
}

/* Takes in one tap, less `zero`. Its four weights are aligned to 8 bytes. */
MF_INLINE mf_lanes mf_lanes_tap(const mf_conv_params *p, mf_lanes sums, const void *values,
                                const int16_t *weights, int32_t zero) {
    return mf_scalar_lanes_tap(p, sums, values, weights, zero);
}

/* Finishes the channels from `index` on, into values `step` apart. A window had `taps` inputs. */
MF_INLINE void mf_lanes_finish(const mf_conv_params *p, mf_lanes sums, int32_t taps, int32_t index,
                               void *out, int32_t step) {
    mf_scalar_lanes_finish(p, sums, taps, index, out, step);
}

/* ---- Dense layers ---- */

/* Adds the products of 16 values with int8 weights [4][16] to four sums. Returns what follows. */
MF_INLINE const int8_t *mf_dense_block(const mf_conv_params *p, int32_t *sums, const void *values,
                                       const int8_t *weights) {
    int32_t element_size = p->element_size;
    for (int32_t k = 0; k < 16; k++) {
        MF_UNROLL(4)
        for (int32_t j = 0; j < 4; j++) {
            sums[j] += weights[16 * j + k] * mf_get(values, k, element_size);
        }
    }
    return weights + 64;
}

#endif
