/*
 * int8 convolution by Winograd's F(2, 3) along the columns: two neighbouring outputs of three taps
 * take four products, not six. With inputs d0 to d3 and taps g0 to g2,
 *
 *     m0 = (d0 - d2) 2 g0                m2 = (d2 - d1) (g0 - g1 + g2)     2 y0 = m0 + m1 + m2
 *     m1 = (d1 + d2) (g0 + g1 + g2)      m3 = (d3 - d1) 2 g2               2 y1 = m1 - m2 + m3
 *
 * All of it is in integers, so the sums are exact. Longer filters are cut into threes, and with a
 * stride of s, each d and g stands for s columns. Each m is then a matrix product, for mf_block.
 *
 * `p` describes the pairs: `columns.taps` is the width of the window under both outputs. To save
 * RAM, a block of four pairs goes in two rounds: m1 and m2 of every channel, then m0 and m3.
 * Scratch memory holds a round's patches, the first round's sums, and room as in mf_dsp_conv.h.
 */
#ifndef MF_DSP_WINOGRAD_H
#define MF_DSP_WINOGRAD_H

#include "mf_window.h"

/* Stores a round's two factors, for two channels. */
MF_INLINE void mf_transform_pairs(const mf_conv_params *p, int outer, int16_t *patch, uint32_t d0,
                                  uint32_t d1, uint32_t d2, uint32_t d3) {
    mf_store_aligned(patch, outer ? mf_subtract_pairs(d0, d2) : mf_add_pairs(d1, d2));
    mf_store_aligned(patch + 4 * p->depth, mf_subtract_pairs(outer ? d3 : d2, d1));
}

/* The same for four channels, whose d lie `run` apart. */
MF_INLINE void mf_transform_word(const mf_conv_params *p, int outer, int16_t *patch,
                                 const int8_t *d, int32_t run) {
    uint32_t d1 = mf_load_word(d + run), d2 = mf_load_word(d + 2 * run);
    uint32_t d0 = outer ? mf_load_word(d) : 0, d3 = outer ? mf_load_word(d + 3 * run) : 0;
    MF_IN_ORDER();
    mf_transform_pairs(p, outer, patch, outer ? mf_even_bytes(d0) : 0, mf_even_bytes(d1),
                       mf_even_bytes(d2), outer ? mf_even_bytes(d3) : 0);
    mf_transform_pairs(p, outer, patch + 8, outer ? mf_odd_bytes(d0) : 0, mf_odd_bytes(d1),
                       mf_odd_bytes(d2), outer ? mf_odd_bytes(d3) : 0);
}

/* Of the `run` values of each d, whole words come first in a patch, and all the others after. */
MF_INLINE void mf_transform_window(const mf_conv_params *p, int outer, int16_t *patch,
                                   const int8_t *window, int32_t pitch) {
    int32_t run = p->columns.stride * p->in_channels, singles = 0;
    int32_t threes = p->columns.taps / p->columns.stride / 3;
    int16_t *single = patch + 4 * p->rows.taps * threes * (run & ~3);
    MF_UNROLL(1)
    for (int32_t ky = 0; ky < p->rows.taps; ky++) {
        const int8_t *d = window + ky * pitch;
        MF_UNROLL(2)
        for (int32_t three = 0; three < threes; three++, d += 3 * run) {
            MF_UNROLL(2)
            for (int32_t k = 0; k < (run & ~3); k += 4, patch += 16) {
                mf_transform_word(p, outer, patch, d + k, run);
            }
            MF_UNROLL(3)
            for (int32_t k = run & ~3; k < run; k++, singles++) {
                int32_t d0 = d[k], d1 = d[k + run], d2 = d[k + 2 * run], d3 = d[k + 3 * run];
                single[0] = (int16_t)(outer ? d0 - d2 : d1 + d2);
                single[4 * p->depth] = (int16_t)((outer ? d3 : d2) - d1);
                single += (run % 2 ? singles : k) & 1 ? 7 : 1;
            }
        }
    }
}

/* Makes a round's patches for `count` positions from column `x` of row `y` on. */
MF_INLINE void mf_transform_windows(const mf_conv_params *p, int outer, int16_t *patches,
                                    void *room, const void *in, mf_span rows, mf_span columns,
                                    int32_t y, int32_t x, int32_t count) {
    MF_UNROLL(1)
    for (int32_t i = 0; i < count; i += 2) {
        int32_t top = y * p->rows.stride - rows.pad, left = x * p->columns.stride - columns.pad;
        const int8_t *window = room;
        int32_t pitch = p->columns.taps * p->in_channels;
        if (mf_window_is_inside(p, top, left, rows.size, columns.size)) {
            window = mf_read_at(in, mf_position(p, top, left), 1);
            pitch = p->rows.dilation * p->in_pitch;
        } else {
            mf_copy_padded_window(p, room, in, top, left, rows.size, columns.size);
        }
        if (outer) {
            mf_transform_window(p, 1, patches + i, window, pitch);
        } else {
            mf_transform_window(p, 0, patches + i, window, pitch);
        }
        if ((x += 2) >= columns.count) {
            x = 0;
            y++;
        }
    }
}

/* Finishes a channel of four pairs from its products, which lie as mf_block gave them. */
MF_INLINE void mf_finish_pairs(const mf_conv_params *p, const mf_channel *channel,
                               const int32_t *inner, const int32_t *outer, void *out) {
    MF_UNROLL(2)
    for (int32_t first = 0; first < 8; first += 4) {
        int32_t sums[4];
        MF_UNROLL(2)
        for (int32_t i = 0; i < 4; i += 2) {
            uint32_t m0 = outer[first + i], m3 = outer[first + i + 8];
            uint32_t m1 = inner[first + i], m2 = inner[first + i + 8];
            MF_IN_ORDER();
            sums[i] = (int32_t)(m0 + m1 + m2);
            sums[i + 1] = (int32_t)(m1 - m2 + m3);
        }
        mf_finish_positions(p, channel, sums, 1, 4,
                            mf_write_at(out, first * p->out_channels, p->output.element_size));
    }
}

/* Does a round for every channel, and returns the weights that follow. */
MF_INLINE const uint32_t *mf_winograd_round(const mf_conv_params *p, int outer,
                                            const uint32_t *weights, const int16_t *patches,
                                            int32_t *inner, void *out) {
    MF_UNROLL(1)
    for (int32_t c = 0; c < p->out_channels; c += 2, inner += 16) {
        int32_t products[16], *to = outer ? products : inner;
        MF_UNROLL(1)
        for (int32_t i = 0; i < 2; i++) {
            int32_t sums[8];
            weights = mf_block(p, weights, patches + 4 * i * p->depth, sums);
            MF_UNROLL(8)
            for (int32_t j = 0; j < 8; j++) {
                mf_store_aligned(to + 8 * i + j, (uint32_t)sums[j]);
            }
        }
        if (outer) {
            int32_t channels = p->out_channels % 2 ? mf_min(p->out_channels - c, 2) : 2;
            MF_UNROLL(1)
            for (int32_t j = 0; j < channels; j++) {
                mf_channel channel = mf_channel_at(p, c + j, weights + j * MF_CHANNEL_WORDS);
                mf_finish_pairs(p, &channel, inner + j, products + j,
                                mf_write_at(out, c + j, p->output.element_size));
            }
            weights += 2 * MF_CHANNEL_WORDS;
        }
    }
    return weights;
}

MF_INLINE void mf_dsp_winograd(const mf_conv_params *p, const mf_span *tile, const void *in,
                               void *out, void *scratch) {
    mf_span rows = mf_span_of(&p->rows, tile), columns = mf_span_of(&p->columns, tile);
    int32_t *inner = mf_write_at(scratch, 8 * p->depth, 2);
    void *room = inner + 16 * ((p->out_channels + 1) / 2);
    /* A block runs on into the next row, unless that would split a pair. */
    int one_row = p->columns.tiled || columns.count % 2;
    int32_t strip_rows = one_row ? 1 : rows.count, positions = strip_rows * columns.count;
    for (int32_t strip = 0; strip < rows.count; strip += strip_rows) {
        MF_UNROLL(1)
        for (int32_t first = 0; first < positions; first += 8) {
            int32_t count = mf_min(8, positions - first);
            int32_t y = one_row ? strip : first / columns.count;
            int32_t x = one_row ? first : first % columns.count;
            void *to = mf_write_at(out, strip * p->out_pitch + first * p->out_channels,
                                   p->output.element_size);
            const uint32_t *weights = p->weights;
            MF_UNROLL(1)
            for (int outer = 0; outer < 2; outer++) {
                mf_transform_windows(p, outer, scratch, room, in, rows, columns, y, x, count);
                weights =
                    mf_winograd_round(p, outer, weights, scratch, inner, count < 8 ? room : to);
            }
            if (count < 8) {
                mf_move_bytes(to, room, count * p->out_channels * p->output.element_size);
            }
        }
    }
}

#endif
