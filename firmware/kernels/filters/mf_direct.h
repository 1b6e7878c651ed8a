/* Any convolution, by its definition: for sums that outgrow 32 bits and for very large windows. */
#ifndef MF_DIRECT_H
#define MF_DIRECT_H

#include "mf_filter.h"

/* One output's sum. Its weights are int8 [row][column][channel]. */
MF_INLINE int64_t mf_direct_sum(const mf_filter *f, const int8_t *weights, const void *in,
                                int32_t origin, mf_taps rows, mf_taps columns) {
    int32_t channels = f->in_channels / f->groups;
    int32_t run = mf_rows_are_solid(f) ? columns.last - columns.first : 1, count = run * channels;
    int64_t sum = 0;
    for (int32_t ky = rows.first; ky < rows.last; ky++) {
        for (int32_t kx = columns.first; kx < columns.last; kx += run) {
            const int8_t *w = weights + (ky * f->columns.taps + kx) * channels;
            int32_t at = origin + mf_position(f, ky * f->rows.dilation, kx * f->columns.dilation);
            MF_UNROLL(8)
            for (int32_t k = 0; k < count; k++) {
                sum += (int64_t)(mf_get(in, at + k, f->width) - f->zero) * w[k];
            }
        }
    }
    return sum;
}

MF_INLINE void mf_direct(const mf_filter *f, const mf_span *tile, const void *in, void *out) {
    mf_span rows = mf_span_of(&f->rows, tile), columns = mf_span_of(&f->columns, tile);
    for (int32_t y = 0; y < rows.count; y++) {
        for (int32_t x = 0; x < columns.count; x++) {
            int32_t top = y * f->rows.stride - rows.pad, left = x * f->columns.stride - columns.pad;
            mf_taps ky = mf_taps_inside(&f->rows, top, rows.size);
            mf_taps kx = mf_taps_inside(&f->columns, left, columns.size);
            for (int32_t c = 0; c < f->out_channels; c++) {
                int32_t group = c / (f->out_channels / f->groups);
                int32_t origin = mf_position(f, top, left) + group * (f->in_channels / f->groups);
                const int8_t *weights = mf_read_at(f->weights, c * f->depth, 1);
                mf_channel channel = mf_channel_of(&f->output, c);
                mf_finish(&f->output, &channel, mf_direct_sum(f, weights, in, origin, ky, kx), out,
                          y * f->out_pitch + x * f->out_channels + c);
            }
        }
    }
}

#endif
