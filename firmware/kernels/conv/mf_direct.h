/* Any convolution, by its definition: for sums that outgrow 32 bits and for very large windows. */
#ifndef MF_DIRECT_H
#define MF_DIRECT_H

#include "mf_conv_params.h"

/* One output's sum. Its weights are int8 [row][column][channel]. */
MF_INLINE int64_t mf_direct_sum(const mf_conv_params *p, const int8_t *weights, const void *in,
                                int32_t origin, mf_taps rows, mf_taps columns) {
    int32_t channels = p->in_channels / p->groups;
    int32_t run = mf_rows_are_solid(p) ? columns.last - columns.first : 1, count = run * channels;
    int64_t sum = 0;
    for (int32_t ky = rows.first; ky < rows.last; ky++) {
        for (int32_t kx = columns.first; kx < columns.last; kx += run) {
            const int8_t *w = weights + (ky * p->columns.taps + kx) * channels;
            int32_t at = origin + mf_position(p, ky * p->rows.dilation, kx * p->columns.dilation);
            MF_UNROLL(8)
            for (int32_t k = 0; k < count; k++) {
                sum += (int64_t)(mf_get(in, at + k, p->element_size) - p->zero) * w[k];
            }
        }
    }
    return sum;
}

MF_INLINE void mf_direct(const mf_conv_params *p, const mf_span *tile, const void *in, void *out) {
    mf_span rows = mf_span_of(&p->rows, tile), columns = mf_span_of(&p->columns, tile);
    for (int32_t y = 0; y < rows.count; y++) {
        for (int32_t x = 0; x < columns.count; x++) {
            int32_t top = y * p->rows.stride - rows.pad, left = x * p->columns.stride - columns.pad;
            mf_taps ky = mf_taps_inside(&p->rows, top, rows.size);
            mf_taps kx = mf_taps_inside(&p->columns, left, columns.size);
            for (int32_t c = 0; c < p->out_channels; c++) {
                int32_t group = c / (p->out_channels / p->groups);
                int32_t origin = mf_position(p, top, left) + group * (p->in_channels / p->groups);
                const int8_t *weights = mf_read_at(p->weights, c * p->depth, 1);
                mf_channel channel = mf_channel_of(&p->output, c);
                mf_finish(&p->output, &channel, mf_direct_sum(p, weights, in, origin, ky, kx), out,
                          y * p->out_pitch + x * p->out_channels + c);
            }
        }
    }
}

#endif
