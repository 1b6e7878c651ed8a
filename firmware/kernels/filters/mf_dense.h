/*
 * Dense layers of few rows, which read their input in place. Weights are int8
 * [four outputs][16 inputs][4][16], filled up with zeros.
 */
#ifndef MF_DENSE_H
#define MF_DENSE_H

#include "mf_plain.h"

/* Finishes up to four outputs from `index` on. The slower roundings stay a loop, to save flash. */
MF_INLINE void mf_dense_finish(const mf_filter *f, const int32_t *sums, int32_t index, void *out) {
    int32_t count = f->out_channels % 4 ? mf_min(f->out_channels - index, 4) : 4;
    if (f->output.rounding == MF_ONCE_QUICK && count == 4 && mf_lane_count(f) == 4) {
        mf_lanes lanes;
        memcpy(&lanes, sums, sizeof lanes);
        mf_lanes_finish(f, lanes, 0, index, mf_write_at(out, index, f->output.width), 1);
        return;
    }
    for (int32_t j = 0; j < count; j++) {
        mf_channel channel = mf_channel_of(&f->output, index + j);
        mf_finish(&f->output, &channel, sums[j], out, index + j);
    }
}

MF_INLINE void mf_dense_row(const mf_filter *f, const void *in, void *out) {
    int32_t whole = f->in_channels / 16 * 16;
    int16_t tail[16] = {0};
    mf_copy_bytes(tail, mf_read_at(in, whole, f->width), (f->in_channels - whole) * f->width);
    const int8_t *weights = f->weights;
    for (int32_t c = 0; c < f->out_channels; c += 4) {
        int32_t sums[4] = {0, 0, 0, 0};
        MF_UNROLL(2)
        for (int32_t k = 0; k < whole; k += 16, weights += 64) {
            mf_dense_block(sums, mf_read_at(in, k, f->width), f->width, weights);
        }
        if (whole < f->in_channels) {
            mf_dense_block(sums, tail, f->width, weights);
            weights += 64;
        }
        int32_t results[4] = {sums[0], sums[1], sums[2], sums[3]}; /* `sums` stays in registers. */
        mf_dense_finish(f, results, c, out);
    }
}

MF_INLINE void mf_dense(const mf_filter *f, const mf_span *tile, const void *in, void *out) {
    mf_span columns = mf_span_of(&f->columns, tile);
    for (int32_t x = 0; x < columns.count; x++) {
        mf_dense_row(f, mf_read_at(in, mf_position(f, 0, x - columns.pad), f->width),
                     mf_write_at(out, x * f->out_channels, f->output.width));
    }
}

#endif
