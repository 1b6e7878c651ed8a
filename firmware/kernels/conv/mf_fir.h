/*
 * FIR filters that slide along the columns of one input channel each: temporal convolutions,
 * depthwise or of a single channel. A stretch of the channel is laid out as a line, padded with the
 * zero point, and all of its filters run over that. Scratch memory holds any sums, then the line.
 */
#ifndef MF_FIR_H
#define MF_FIR_H

#include MF_LOOPS /* mf_portable.h, mf_dsp.h or mf_helium.h */

/* Lays out `length` columns from `left` on, of a channel that has `size` of them. */
MF_INLINE void mf_load_line(const mf_conv_params *p, void *line, const void *channel, int32_t left,
                            int32_t length, int32_t size) {
    int32_t element_size = p->form == MF_SLIDING ? 2 : p->element_size, first = 0, last = length;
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
    return (uint32_t)at < (uint32_t)size ? channel[at * p->in_channels] : p->zero;
}

/* Lays out `count` pairs of samples that are all inside. Their loads are quicker in a row. */
MF_INLINE void mf_load_inner_pairs(const mf_conv_params *p, int32_t *line, const int8_t *samples,
                                   int32_t count) {
    int32_t loaded[8];
    MF_UNROLL(8)
    for (int32_t j = 0; j < 2 * count; j++) {
        loaded[j] = samples[j * p->in_channels];
    }
    MF_IN_ORDER();
    MF_UNROLL(4)
    for (int32_t j = 0; j < count; j++) {
        line[j] = loaded[2 * j] + loaded[2 * j + 1] * MF_FIELD;
        MF_IN_ORDER();
    }
}

/* mf_load_line for mf_dsp_fir.h, two samples to a word. */
MF_INLINE void mf_load_pairs(const mf_conv_params *p, int32_t *line, const int8_t *channel,
                             int32_t left, int32_t length, int32_t size) {
    int32_t words = (length + 1) >> 1, step = 2 * p->in_channels;
    int32_t first = p->columns.padded ? mf_clamp((1 - left) >> 1, 0, words) : 0;
    int32_t last = mf_clamp((size - left) >> 1, first, words);
    const int8_t *samples = channel + (first < last ? left + 2 * first : 0) * p->in_channels;
    int32_t *to = line + first;
    for (int32_t n = (last - first) >> 3; n > 0; n--, to += 8, samples += 8 * step) {
        mf_load_inner_pairs(p, to, samples, 4);
        mf_load_inner_pairs(p, to + 4, samples + 4 * step, 4);
    }
    if ((last - first) & 4) {
        mf_load_inner_pairs(p, to, samples, 4);
        to += 4, samples += 4 * step;
    }
    for (int32_t n = (last - first) & 3; n > 0; n--, to++, samples += step) {
        mf_load_inner_pairs(p, to, samples, 1);
    }
    /* The other words are padding, but for a sample on either side of those. */
    int32_t padding = p->zero + p->zero * MF_FIELD;
    MF_HERE(padding); /* or zeros become calls of memset */
    if (first > 0) {
        for (int32_t i = 0; i < first - 1; i++) {
            line[i] = padding;
        }
        line[first - 1] = p->zero + mf_sample(p, channel, left + 2 * first - 1, size) * MF_FIELD;
    }
    if (last < words) {
        line[last] = mf_sample(p, channel, left + 2 * last, size) + p->zero * MF_FIELD;
        for (int32_t i = last + 1; p->columns.padded && i < words; i++) {
            line[i] = padding;
        }
    }
}

MF_INLINE void mf_fir(const mf_conv_params *p, const mf_span *tile, const void *in, void *out,
                      void *scratch) {
    mf_span rows = mf_span_of(&p->rows, tile), columns = mf_span_of(&p->columns, tile);
    int32_t filters = p->out_channels / p->in_channels, *sums = scratch;
    void *line = MF_PAIRED_FIR ? sums : sums + p->batch;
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
                if (MF_PAIRED_FIR && p->form == MF_PAIRED) {
                    mf_load_pairs(p, line, mf_read_at(row, c, p->element_size), left, length,
                                  columns.size);
                } else {
                    mf_load_line(p, line, mf_read_at(row, c, p->element_size), left, length,
                                 columns.size);
                }
                for (int32_t index = c * filters; index < (c + 1) * filters; index++) {
                    mf_filter_line(p, index, line, count, sums,
                                   mf_write_at(to, index, p->output.element_size));
                }
            }
        }
    }
}

#endif
