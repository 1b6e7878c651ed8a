/*
 * Filters that slide along the columns of one input channel each: temporal convolutions, depthwise
 * or of a single channel. A stretch of the channel is laid out as a line, padded with the zero
 * point, and all of its filters run over that. Scratch memory holds the sums, then the line.
 */
#ifndef MF_FIR_H
#define MF_FIR_H

#include "mf_plain.h"

/* Lays out `length` columns from `left` on, of a channel that has `size` of them. Values are
 * widened if the weights are. */
MF_INLINE void mf_load_line(const mf_filter *f, void *line, const void *channel, int32_t left,
                            int32_t length, int32_t size) {
    int32_t width = mf_max(f->width, f->weight_width), first = 0, last = length;
    if (f->columns.padded) {
        first = mf_clamp(-left, 0, length);
        last = mf_clamp(size - left, first, length);
        mf_fill_values(line, width, f->zero, first);
        mf_fill_values(mf_write_at(line, last, width), width, f->zero, length - last);
    }
    if (first < last) {
        mf_collect(mf_write_at(line, first, width), width,
                   mf_read_at(channel, (left + first) * f->in_channels, f->width), f->width,
                   f->in_channels, last - first);
    }
}

#ifndef MF_LOAD_LINE /* mf_dsp.h has a second layout. */
#define MF_LOAD_LINE mf_load_line
#endif

MF_INLINE void mf_fir(const mf_filter *f, const mf_span *tile, const void *in, void *out,
                      void *scratch) {
    mf_span rows = mf_span_of(&f->rows, tile), columns = mf_span_of(&f->columns, tile);
    int32_t filters = f->out_channels / f->in_channels, *sums = scratch;
    void *line = sums + f->batch + 8; /* Inner loops may give a few sums more. */
    for (int32_t y = 0; y < rows.count; y++) {
        for (int32_t x = 0; x < columns.count; x += f->batch) {
            int32_t count = mf_min(f->batch, columns.count - x);
            int32_t left = x * f->columns.stride - columns.pad;
            int32_t length = (count - 1) * f->columns.stride + f->columns.taps;
            const void *row =
                mf_read_at(in, mf_position(f, y * f->rows.stride - rows.pad, 0), f->width);
            void *to = mf_write_at(out, y * f->out_pitch + x * f->out_channels, f->output.width);
            for (int32_t c = 0; c < f->in_channels; c++) {
                MF_LOAD_LINE(f, line, mf_read_at(row, c, f->width), left, length, columns.size);
                for (int32_t index = c * filters; index < (c + 1) * filters; index++) {
                    mf_slide(f, mf_read_at(f->weights, index * f->depth, f->weight_width), line,
                             count, sums);
                    mf_finish_run(f, index, sums, 1, count,
                                  mf_write_at(to, index, f->output.width));
                }
            }
        }
    }
}

#endif
