/*
 * Pools and depthwise convolutions, four channels at a time, with no scratch memory. Where the
 * channels do not divide by four, the last four overlap the four before them. Weights are int16
 * [output of the channel][four channels][row][column][4], and multipliers [output][channel].
 *
 * The bias takes the zero point out of a whole window. One that reaches past the input subtracts it
 * tap by tap, and puts it back with a last tap of weights: the totals of the others.
 */
#ifndef MF_CHANNELWISE_H
#define MF_CHANNELWISE_H

#include MF_LOOPS /* mf_portable.h, mf_dsp.h or mf_helium.h */

/* Whether the taps are written out. */
MF_INLINE int mf_window_is_small(const mf_conv_params *p) {
    return p->rows.taps * p->columns.taps <= 25;
}

/* Takes in one tap of the window that starts at index `origin`. */
MF_INLINE mf_lanes mf_reduce_tap(const mf_conv_params *p, mf_lanes sums, const int16_t *weights,
                                 const void *in, int32_t origin, int32_t ky, int32_t kx,
                                 int32_t zero) {
    int32_t at = origin + mf_position(p, ky * p->rows.dilation, kx * p->columns.dilation);
    return mf_lanes_tap(p, sums, mf_read_at(in, at, p->element_size),
                        p->weights ? weights + 4 * (ky * p->columns.taps + kx) : NULL, zero);
}

/* Reduces a small window. Each tap that lies inside has a bit in `mask`. */
MF_INLINE mf_lanes mf_reduce_small(const mf_conv_params *p, const int16_t *weights, const void *in,
                                   int32_t origin, uint32_t mask, int32_t zero) {
    mf_lanes sums = mf_lanes_start(p);
    int32_t length = p->columns.taps, count = p->rows.taps * length;
    MF_UNROLL(25)
    for (int32_t tap = 0; tap < count; tap++) {
        if (mask & 1u << tap) {
            sums = mf_reduce_tap(p, sums, weights, in, origin, tap / length, tap % length, zero);
        }
    }
    return sums;
}

MF_INLINE mf_lanes mf_reduce_large(const mf_conv_params *p, const int16_t *weights, const void *in,
                                   int32_t origin, mf_taps rows, mf_taps columns, int32_t zero) {
    mf_lanes sums = mf_lanes_start(p);
    for (int32_t ky = rows.first; ky < rows.last; ky++) {
        MF_UNROLL(4)
        for (int32_t kx = columns.first; kx < columns.last; kx++) {
            sums = mf_reduce_tap(p, sums, weights, in, origin, ky, kx, zero);
        }
    }
    return sums;
}

#ifdef MF_POOLS_BY_FOURS
/* Pools a whole window, four taps of a row at a time. */
MF_INLINE mf_lanes mf_reduce_fours(const mf_conv_params *p, const void *in) {
    mf_lanes sums = mf_lanes_start(p);
    for (int32_t ky = 0; ky < p->rows.taps; ky++) {
        MF_UNROLL(4)
        for (int32_t kx = 0; kx < (p->columns.taps & ~3); kx += 4) {
            const void *values = mf_read_at(in, mf_position(p, ky, kx), p->element_size);
            sums = mf_lanes_four_taps(p, sums, values, p->in_channels);
        }
        MF_UNROLL(3)
        for (int32_t kx = p->columns.taps & ~3; kx < p->columns.taps; kx++) {
            sums = mf_reduce_tap(p, sums, NULL, in, 0, ky, kx, 0);
        }
    }
    return sums;
}
#endif

/* The taps of a small window as bits. */
MF_INLINE uint32_t mf_tap_mask(const mf_conv_params *p, mf_taps rows, mf_taps columns) {
    uint32_t mask = 0;
    for (int32_t ky = rows.first; ky < rows.last && columns.first < columns.last; ky++) {
        mask |= ((1u << columns.last) - (1u << columns.first)) << ky * p->columns.taps;
    }
    return mask;
}

/* Reduces four channels of a window that lies inside. */
MF_INLINE mf_lanes mf_reduce_whole(const mf_conv_params *p, const int16_t *weights, const void *in,
                                   int32_t zero) {
    mf_taps rows = {0, p->rows.taps}, columns = {0, p->columns.taps};
#if !defined(__ARM_FEATURE_MVE)
    MF_HERE(in); /* Every tap then lies at a fixed offset from one register. */
#endif
#ifdef MF_POOLS_BY_FOURS
    if (p->columns.taps >= 4 && MF_POOLS_BY_FOURS(p)) {
        return mf_reduce_fours(p, in);
    }
#endif
    return mf_window_is_small(p) ? mf_reduce_small(p, weights, in, 0, UINT32_MAX, zero)
                                 : mf_reduce_large(p, weights, in, 0, rows, columns, zero);
}

/* Computes every channel of one position. */
MF_INLINE void mf_reduce_channels(const mf_conv_params *p, const void *in, int32_t origin,
                                  mf_taps rows, mf_taps columns, int whole, void *out) {
    int32_t outputs = p->out_channels / p->in_channels;
    int32_t taps = (rows.last - rows.first) * (columns.last - columns.first);
    int32_t window = p->rows.taps * p->columns.taps, has_totals = p->depth > window;
    uint32_t mask = whole || !mf_window_is_small(p) ? 0 : mf_tap_mask(p, rows, columns);
    const int16_t *weights = p->weights;
    static const int16_t zeros[4] = {0, 0, 0, 0};
    for (int32_t output = 0; output < outputs; output++) {
        for (int32_t next = 0; next < p->in_channels; next += 4) {
            int32_t c = p->in_channels % 4 ? mf_min(next, p->in_channels - mf_lane_count(p)) : next;
            mf_lanes sums;
            if (whole) {
                const void *values = mf_read_at(in, origin + c, p->element_size);
                sums = mf_reduce_whole(p, weights, values, has_totals ? 0 : p->zero);
            } else {
                sums = mf_window_is_small(p)
                           ? mf_reduce_small(p, weights, in, origin + c, mask, p->zero)
                           : mf_reduce_large(p, weights, in, origin + c, rows, columns, p->zero);
                if (has_totals) {
                    sums = mf_lanes_tap(p, sums, zeros, weights + 4 * window, -p->zero);
                }
            }
            mf_lanes_finish(p, sums, taps, output * p->in_channels + c,
                            mf_write_at(out, c * outputs + output, p->output.element_size),
                            outputs);
            weights = p->weights ? weights + 4 * p->depth : NULL;
        }
    }
}

MF_INLINE void mf_channelwise(const mf_conv_params *p, const mf_span *tile, const void *in,
                              void *out) {
    mf_span rows = mf_span_of(&p->rows, tile), columns = mf_span_of(&p->columns, tile);
    mf_taps all_rows = {0, p->rows.taps}, all_columns = {0, p->columns.taps};
    for (int32_t y = 0; y < rows.count; y++) {
        for (int32_t x = 0; x < columns.count; x++) {
            int32_t top = y * p->rows.stride - rows.pad, left = x * p->columns.stride - columns.pad;
            int32_t origin = mf_position(p, top, left);
            void *to =
                mf_write_at(out, y * p->out_pitch + x * p->out_channels, p->output.element_size);
            if (mf_is_inside(&p->rows, top, rows.size) &&
                mf_is_inside(&p->columns, left, columns.size)) {
                mf_reduce_channels(p, in, origin, all_rows, all_columns, 1, to);
            } else {
                mf_reduce_channels(p, in, origin, mf_taps_inside(&p->rows, top, rows.size),
                                   mf_taps_inside(&p->columns, left, columns.size), 0, to);
            }
        }
    }
}

#endif
