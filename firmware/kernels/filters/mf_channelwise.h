/*
 * Pools and depthwise convolutions, four channels at a time, with no scratch memory. Where the
 * channels do not divide by four, the last four overlap the four before them. Weights are int16
 * [filter of the channel][four channels][row][column][4], and factors [filter][channel].
 */
#ifndef MF_CHANNELWISE_H
#define MF_CHANNELWISE_H

#include "mf_plain.h"

#define MF_UNROLLED_TAPS 25

/* Takes in one tap of the window that starts at index `origin`. */
MF_INLINE mf_lanes mf_reduce_tap(const mf_filter *f, mf_lanes sums, const int16_t *weights,
                                 const void *in, int32_t origin, int32_t ky, int32_t kx) {
    int32_t at = origin + mf_position(f, ky * f->rows.dilation, kx * f->columns.dilation);
    return mf_lanes_tap(f, sums, mf_read_at(in, at, f->width),
                        f->weights ? weights + 4 * (ky * f->columns.taps + kx) : NULL);
}

/* Reduces a small window. Each tap that lies inside has a bit in `mask`. */
MF_INLINE mf_lanes mf_reduce_small(const mf_filter *f, const int16_t *weights, const void *in,
                                   int32_t origin, uint32_t mask) {
    mf_lanes sums = mf_lanes_start(f);
    int32_t length = f->columns.taps, count = f->rows.taps * length;
    MF_UNROLL(25)
    for (int32_t tap = 0; tap < count; tap++) {
        if (mask & 1u << tap) {
            sums = mf_reduce_tap(f, sums, weights, in, origin, tap / length, tap % length);
        }
    }
    return sums;
}

MF_INLINE mf_lanes mf_reduce_large(const mf_filter *f, const int16_t *weights, const void *in,
                                   int32_t origin, mf_taps rows, mf_taps columns) {
    mf_lanes sums = mf_lanes_start(f);
    for (int32_t ky = rows.first; ky < rows.last; ky++) {
        MF_UNROLL(4)
        for (int32_t kx = columns.first; kx < columns.last; kx++) {
            sums = mf_reduce_tap(f, sums, weights, in, origin, ky, kx);
        }
    }
    return sums;
}

/* The taps of a small window as bits. */
MF_INLINE uint32_t mf_tap_mask(const mf_filter *f, mf_taps rows, mf_taps columns) {
    uint32_t mask = 0;
    for (int32_t ky = rows.first; ky < rows.last && columns.first < columns.last; ky++) {
        mask |= ((1u << columns.last) - (1u << columns.first)) << ky * f->columns.taps;
    }
    return mask;
}

/* Computes every channel of one position. */
MF_INLINE void mf_reduce_channels(const mf_filter *f, const void *in, int32_t origin, mf_taps rows,
                                  mf_taps columns, int whole, void *out) {
    int32_t filters = f->out_channels / f->in_channels;
    int32_t taps = (rows.last - rows.first) * (columns.last - columns.first);
    int small = f->rows.taps * f->columns.taps <= MF_UNROLLED_TAPS;
    uint32_t mask = small && !whole ? mf_tap_mask(f, rows, columns) : UINT32_MAX;
    const int16_t *weights = f->weights;
    for (int32_t filter = 0; filter < filters; filter++) {
        for (int32_t next = 0; next < f->in_channels; next += 4) {
            int32_t c = f->in_channels % 4 ? mf_min(next, f->in_channels - mf_lane_count(f)) : next;
            mf_lanes sums = small ? mf_reduce_small(f, weights, in, origin + c, mask)
                                  : mf_reduce_large(f, weights, in, origin + c, rows, columns);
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
