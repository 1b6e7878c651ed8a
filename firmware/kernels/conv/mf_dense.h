/*
 * Dense layers of few rows, which read their input in place. Weights are int8
 * [four outputs][16 inputs][4][16], filled up with zeros.
 */
#ifndef MF_DENSE_H
#define MF_DENSE_H

#include MF_LOOPS /* mf_portable.h, mf_dsp.h or mf_helium.h */

/* Finishes up to four outputs from `index` on. The slower roundings stay a loop, to save flash. */
MF_INLINE void mf_dense_finish(const mf_conv_params *p, const int32_t *sums, int32_t index,
                               void *out) {
    int32_t count = p->out_channels % 4 ? mf_min(p->out_channels - index, 4) : 4;
    if (p->output.rounding == MF_ONCE_QUICK && count == 4 && mf_lane_count(p) == 4) {
        mf_lanes lanes;
        memcpy(&lanes, sums, sizeof lanes);
        mf_lanes_finish(p, lanes, 0, index, mf_write_at(out, index, p->output.element_size), 1);
        return;
    }
    for (int32_t j = 0; j < count; j++) {
        mf_channel channel = mf_channel_of(&p->output, index + j);
        mf_finish(&p->output, &channel, sums[j], out, index + j);
    }
}

MF_INLINE void mf_dense_row(const mf_conv_params *p, const void *in, void *out) {
    int32_t whole = p->in_channels / 16 * 16;
    int16_t tail[16];
    if (whole < p->in_channels) {
        mf_fill_values(tail, p->element_size, 0, 16);
        mf_copy_bytes(tail, mf_read_at(in, whole, p->element_size),
                      (p->in_channels - whole) * p->element_size);
    }
    const int8_t *weights = p->weights;
    for (int32_t c = 0; c < p->out_channels; c += 4) {
        int32_t sums[4] = {0, 0, 0, 0};
        MF_UNROLL(2)
        for (int32_t k = 0; k < whole; k += 16) {
            weights = mf_dense_block(p, sums, mf_read_at(in, k, p->element_size), weights);
        }
        if (whole < p->in_channels) {
            weights = mf_dense_block(p, sums, tail, weights);
        }
        int32_t results[4] = {sums[0], sums[1], sums[2], sums[3]}; /* `sums` stays in registers. */
        mf_dense_finish(p, results, c, out);
    }
}

MF_INLINE void mf_dense(const mf_conv_params *p, const mf_span *tile, const void *in, void *out) {
    mf_span columns = mf_span_of(&p->columns, tile);
    for (int32_t x = 0; x < columns.count; x++) {
        mf_dense_row(p, mf_read_at(in, mf_position(p, 0, x - columns.pad), p->element_size),
                     mf_write_at(out, x * p->out_channels, p->output.element_size));
    }
}

#endif
