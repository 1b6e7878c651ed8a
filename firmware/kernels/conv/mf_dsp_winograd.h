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
 * `p` describes the pairs: `columns.taps` is the width of the window under both outputs. Scratch
 * memory holds the four products' patches of four pairs, then room as in mf_dsp_conv.h.
 */
#ifndef MF_DSP_WINOGRAD_H
#define MF_DSP_WINOGRAD_H

#include "mf_window.h"

/* Stores the factors of m0 to m3 for two channels. */
MF_INLINE void mf_transform_pairs(const mf_conv_params *p, int16_t *patch, uint32_t d0, uint32_t d1,
                                  uint32_t d2, uint32_t d3) {
    mf_store_pair(patch, mf_subtract_pairs(d0, d2));
    mf_store_pair(patch + 4 * p->depth, mf_add_pairs(d1, d2));
    mf_store_pair(patch + 8 * p->depth, mf_subtract_pairs(d2, d1));
    mf_store_pair(patch + 12 * p->depth, mf_subtract_pairs(d3, d1));
}

/* Of the `run` values of each d, whole words come first in a patch, and all the others after. */
MF_INLINE void mf_transform_window(const mf_conv_params *p, int16_t *patch, const int8_t *window,
                                   int32_t pitch) {
    int32_t run = p->columns.stride * p->in_channels,
            threes = p->columns.taps / p->columns.stride / 3;
    int16_t *single = patch + 4 * p->rows.taps * threes * (run & ~3);
    int32_t singles = 0;
    for (int32_t ky = 0; ky < p->rows.taps; ky++) {
        const int8_t *d = window + ky * pitch;
        MF_UNROLL(1)
        for (int32_t three = 0; three < threes; three++, d += 3 * run) {
            MF_UNROLL(2)
            for (int32_t k = 0; k + 4 <= run; k += 4, patch += 16) {
                uint32_t d0 = mf_load_word(d + k), d1 = mf_load_word(d + k + run);
                uint32_t d2 = mf_load_word(d + k + 2 * run), d3 = mf_load_word(d + k + 3 * run);
                mf_transform_pairs(p, patch, mf_even_bytes(d0), mf_even_bytes(d1),
                                   mf_even_bytes(d2), mf_even_bytes(d3));
                mf_transform_pairs(p, patch + 8, mf_odd_bytes(d0), mf_odd_bytes(d1),
                                   mf_odd_bytes(d2), mf_odd_bytes(d3));
            }
            MF_UNROLL(3)
            for (int32_t k = run & ~3; k < run; k++, singles++) {
                int32_t d0 = d[k], d1 = d[k + run], d2 = d[k + 2 * run], d3 = d[k + 3 * run];
                int32_t second = (run % 2 ? singles : k) & 1;
                single[0] = (int16_t)(d0 - d2);
                single[4 * p->depth] = (int16_t)(d1 + d2);
                single[8 * p->depth] = (int16_t)(d2 - d1);
                single[12 * p->depth] = (int16_t)(d3 - d1);
                single += second ? 7 : 1;
            }
        }
    }
}

/* A pair's two sums from its four products, which lie eight apart. */
MF_INLINE void mf_combine_products(const int32_t *m, int32_t *sums) {
    uint32_t m0 = m[0], m1 = m[8], m2 = m[16], m3 = m[24];
    MF_IN_ORDER();
    sums[0] = (int32_t)(m0 + m1 + m2);
    sums[1] = (int32_t)(m1 - m2 + m3);
}

/* Computes every channel of four pairs of positions. */
MF_INLINE void mf_winograd_channels(const mf_conv_params *p, const int16_t *patches, void *out) {
    const uint32_t *weights = p->weights;
    MF_UNROLL(1)
    for (int32_t c = 0; c < p->out_channels; c += 2) {
        int32_t m[4 * 8];
        MF_UNROLL(1)
        for (int32_t i = 0; i < 4; i++) {
            weights = mf_block(p, weights, patches + 4 * i * p->depth, m + 8 * i);
        }
        int32_t channels = p->out_channels % 2 ? mf_min(p->out_channels - c, 2) : 2;
        MF_UNROLL(1)
        for (int32_t j = 0; j < channels; j++) {
            mf_channel channel = mf_channel_at(p, c + j, weights + j * MF_CHANNEL_WORDS);
            MF_UNROLL(2)
            for (int32_t i = 0; i < 4; i += 2) {
                int32_t sums[4];
                mf_combine_products(m + 2 * i + j, sums);
                mf_combine_products(m + 2 * i + j + 2, sums + 2);
                mf_finish_positions(
                    p, &channel, sums, 1, 4,
                    mf_write_at(out, 2 * i * p->out_channels + c + j, p->output.element_size));
            }
        }
        weights += 2 * MF_CHANNEL_WORDS;
    }
}

MF_INLINE void mf_dsp_winograd(const mf_conv_params *p, const mf_span *tile, const void *in,
                               void *out, void *scratch) {
    mf_span rows = mf_span_of(&p->rows, tile), columns = mf_span_of(&p->columns, tile);
    int16_t *patches = scratch;
    void *room = patches + 16 * p->depth;
    /* A block runs on into the next row, unless that would split a pair. */
    int32_t strip_rows = p->columns.tiled || columns.count % 2 ? 1 : rows.count;
    int32_t positions = strip_rows * columns.count;
    for (int32_t strip = 0; strip < rows.count; strip += strip_rows) {
        int32_t x = 0, y = strip;
        MF_UNROLL(1)
        for (int32_t first = 0; first < positions; first += 8) {
            int32_t count = mf_min(8, positions - first);
            MF_UNROLL(1)
            for (int32_t i = 0; i < count; i += 2) {
                int32_t top = y * p->rows.stride - rows.pad;
                int32_t left = x * p->columns.stride - columns.pad;
                int inside = mf_window_is_inside(p, top, left, rows.size, columns.size);
                if (!inside) {
                    mf_copy_padded_window(p, room, in, top, left, rows.size, columns.size);
                }
                mf_transform_window(
                    p, patches + i, inside ? mf_read_at(in, mf_position(p, top, left), 1) : room,
                    inside ? p->rows.dilation * p->in_pitch : p->columns.taps * p->in_channels);
                if ((x += 2) >= columns.count) {
                    x = 0;
                    y++;
                }
            }
            void *to = mf_write_at(out, strip * p->out_pitch + first * p->out_channels,
                                   p->output.element_size);
            mf_winograd_channels(p, patches, count < 8 ? room : to);
            if (count < 8) {
                mf_move_bytes(to, room, count * p->out_channels * p->output.element_size);
            }
        }
    }
}

#endif
