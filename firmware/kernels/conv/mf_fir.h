/*
 * FIR filters that slide along the columns of one input channel each: temporal convolutions,
 * depthwise or of a single channel. A stretch of the channel is laid out as a line, padded with the
 * zero point, and all of its filters run over that. Scratch memory holds the sums, then the line.
 */
#ifndef MF_FIR_H
#define MF_FIR_H

#include MF_LOOPS /* mf_portable.h, mf_dsp.h or mf_helium.h */

/* Lays out `length` columns from `left` on, of a channel that has `size` of them. Values are
 * widened if the weights are. */
MF_INLINE void mf_load_line(const mf_conv_params *p, void *line, const void *channel, int32_t left,
                            int32_t length, int32_t size) {
    int32_t element_size = mf_max(p->element_size, p->weight_element_size), first = 0,
            last = length;
    if (p->columns.padded) {
        first = mf_clamp(-left, 0, length);
        last = mf_clamp(size - left, first, length);
        mf_fill_values(line, element_size, p->zero, first);
        mf_fill_values(mf_write_at(line, last, element_size), element_size, p->zero, length - last);
    }
    if (first < last) {
        mf_collect(mf_write_at(line, first, element_size), element_size,
                   mf_read_at(channel, (left + first) * p->in_channels, p->element_size),
                   p->element_size, p->in_channels, last - first);
    }
}

MF_INLINE int32_t mf_sample(const mf_conv_params *p, const int8_t *channel, int32_t at,
                            int32_t size) {
    return at >= 0 && at < size ? channel[at * p->in_channels] : p->zero;
}

/* The same for mf_dsp_fir.h, two samples to a word: eight at a time, but by twos at the edges. */
MF_INLINE void mf_load_pairs(const mf_conv_params *p, int32_t *line, const int8_t *channel,
                             int32_t left, int32_t length, int32_t size) {
    int32_t end = left + length, step = p->in_channels;
    for (int32_t at = left; at < end; at += 2) {
        for (int32_t fours = at < 0 ? 0 : (mf_min(end, size) - at) >> 3; fours > 0; fours--) {
            const int8_t *x = channel + at * step;
            MF_UNROLL(4)
            for (int32_t j = 0; j < 4; j++) {
                *line++ = x[2 * j * step] + x[(2 * j + 1) * step] * MF_FIELD;
            }
            at += 8;
        }
        if (at < end) {
            *line++ =
                mf_sample(p, channel, at, size) + mf_sample(p, channel, at + 1, size) * MF_FIELD;
        }
    }
}

MF_INLINE void mf_fir(const mf_conv_params *p, const mf_span *tile, const void *in, void *out,
                      void *scratch) {
    mf_span rows = mf_span_of(&p->rows, tile), columns = mf_span_of(&p->columns, tile);
    int32_t filters = p->out_channels / p->in_channels, *sums = scratch;
    void *line = sums + p->batch + 8; /* Inner loops may give a few sums more. */
    for (int32_t y = 0; y < rows.count; y++) {
        for (int32_t x = 0; x < columns.count; x += p->batch) {
            int32_t count = mf_min(p->batch, columns.count - x);
            int32_t left = x * p->columns.stride - columns.pad;
            int32_t length = (count - 1) * p->columns.stride + p->columns.taps;
            const void *row =
                mf_read_at(in, mf_position(p, y * p->rows.stride - rows.pad, 0), p->element_size);
            void *to =
                mf_write_at(out, y * p->out_pitch + x * p->out_channels, p->output.element_size);
            for (int32_t c = 0; c < p->in_channels; c++) {
                if (MF_PAIRED_FIR && p->weight_element_size == 4) {
                    mf_load_pairs(p, line, mf_read_at(row, c, p->element_size), left, length,
                                  columns.size);
                } else {
                    mf_load_line(p, line, mf_read_at(row, c, p->element_size), left, length,
                                 columns.size);
                }
                for (int32_t index = c * filters; index < (c + 1) * filters; index++) {
                    mf_slide(p, mf_read_at(p->weights, index * p->depth, p->weight_element_size),
                             line, count, sums);
                    mf_finish_run(p, index, sums, 1, count,
                                  mf_write_at(to, index, p->output.element_size));
                }
            }
        }
    }
}

#endif
