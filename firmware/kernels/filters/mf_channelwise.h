/*
 * Pools and depthwise convolutions, four channels at a time, with no scratch memory. Where the
 * channels do not divide by four, the last four overlap the four before them. Weights are int16
 * [filter of the channel][four channels][row][column][4], and factors [filter][channel].
 */
#ifndef MF_CHANNELWISE_H
#define MF_CHANNELWISE_H

#include "mf_plain.h"

/* Reduces some taps of the window that starts at index `origin`. */
MF_INLINE mf_lanes mf_reduce(const mf_filter *f, const int16_t *weights, const void *in,
                             int32_t origin, mf_taps rows, mf_taps columns, int whole) {
    mf_lanes sums = mf_lanes_start(f);
    int32_t length = columns.last - columns.first, count = (rows.last - rows.first) * length;
    if (whole && count <= 25) {
        MF_UNROLL(25)
        for (int32_t tap = 0; tap < count; tap++) {
            int32_t ky = tap / length * f->rows.dilation, kx = tap % length * f->columns.dilation;
            sums = mf_lanes_tap(f, sums, mf_read_at(in, origin + mf_position(f, ky, kx), f->width),
                                weights ? weights + 4 * tap : NULL);
        }
        return sums;
    }
    for (int32_t ky = rows.first; ky < rows.last; ky++) {
        for (int32_t kx = columns.first; kx < columns.last; kx++) {
            int32_t at = origin + mf_position(f, ky * f->rows.dilation, kx * f->columns.dilation);
            sums = mf_lanes_tap(f, sums, mf_read_at(in, at, f->width),
                                weights ? weights + 4 * (ky * f->columns.taps + kx) : NULL);
        }
    }
    return sums;
}

/* Computes every channel of one position. */
MF_INLINE void mf_reduce_channels(const mf_filter *f, const void *in, int32_t origin, mf_taps rows,
                                  mf_taps columns, int whole, void *out) {
    int32_t filters = f->out_channels / f->in_channels;
    int32_t taps = (rows.last - rows.first) * (columns.last - columns.first);
    const int16_t *weights = f->weights;
    for (int32_t filter = 0; filter < filters; filter++) {
        for (int32_t next = 0; next < f->in_channels; next += 4) {
            int32_t c = f->in_channels % 4 ? mf_min(next, f->in_channels - mf_lane_count(f)) : next;
            mf_lanes sums = mf_reduce(f, weights, in, origin + c, rows, columns, whole);
            mf_lanes_finish(f, sums, taps, filter * f->in_channels + c,
                            mf_write_at(out, c * filters + filter, f->output.width), filters);
            weights = f->weights ? weights + 4 * f->depth : NULL;
        }
    }
}

MF_INLINE void mf_channelwise(const mf_filter *f, const mf_span *tile, const void *in, void *out) {
    mf_span rows = mf_span_of(&f->rows, tile), columns = mf_span_of(&f->columns, tile);
    mf_taps all_rows = {0, f->rows.taps}, all_columns = {0, f->columns.taps};
    for (int32_t y = 0; y < rows.count; y++) {
        for (int32_t x = 0; x < columns.count; x++) {
            int32_t top = y * f->rows.stride - rows.pad, left = x * f->columns.stride - columns.pad;
            int32_t origin = mf_position(f, top, left);
            void *to = mf_write_at(out, y * f->out_pitch + x * f->out_channels, f->output.width);
            if (mf_is_inside(&f->rows, top, rows.size) &&
                mf_is_inside(&f->columns, left, columns.size)) {
                mf_reduce_channels(f, in, origin, all_rows, all_columns, 1, to);
            } else {
                mf_reduce_channels(f, in, origin, mf_taps_inside(&f->rows, top, rows.size),
                                   mf_taps_inside(&f->columns, left, columns.size), 0, to);
            }
        }
    }
}

#endif
