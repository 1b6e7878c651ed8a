/*
 * Convolution for the DSP extension. The patches of four positions are widened to int16, and all
 * output channels pass by them two at a time, to be finished straight from registers. Padding holds
 * the zero point, whose products are taken out of the bias.
 *
 * Scratch memory holds the patches, as mf_block reads them; then room for a window as it comes, and
 * for the outputs of a block that has fewer than four positions.
 */
#ifndef MF_DSP_CONV_H
#define MF_DSP_CONV_H

#include "mf_window.h"

/* How many values of a window touch in memory. */
MF_INLINE int32_t mf_run_length(const mf_conv_params *p) {
    return (mf_rows_are_solid(p) ? p->columns.taps : 1) * (p->in_channels / p->groups);
}

/* Puts `count` values that lie `step` apart into a patch, in order. */
MF_INLINE void mf_widen_singly(const mf_conv_params *p, int16_t *patch, const void *values,
                               int32_t step, int32_t count) {
    int32_t pairs = count / 2;
    MF_UNROLL(4)
    for (int32_t k = 0; k < pairs; k++) {
        int32_t first = mf_get(values, 2 * k * step, p->element_size);
        int32_t second = mf_get(values, (2 * k + 1) * step, p->element_size);
        patch[8 * k] = (int16_t)first;
        patch[8 * k + 1] = (int16_t)second;
    }
    if (count % 2) {
        patch[8 * pairs] = (int16_t)mf_get(values, (count - 1) * step, p->element_size);
    }
}

/* Four int8 values unpack into the pairs (0, 2) and (1, 3). The weights are in that order too. */
MF_INLINE void mf_widen_word(const mf_conv_params *p, int16_t *patch, uint32_t word) {
    mf_store_aligned(patch, mf_even_bytes(word));
    mf_store_aligned(patch + 8,
                     p->form == MF_OVERLAID ? mf_overlaid_odds(word) : mf_odd_bytes(word));
}

/* Puts up to four words, from the `first` on, into a patch. Their loads are quicker in a row. */
MF_INLINE void mf_widen_words(const mf_conv_params *p, int16_t *patch, const void *values,
                              int32_t first, int32_t count) {
    uint32_t words[4] = {0, 0, 0, 0};
    MF_UNROLL(4)
    for (int32_t j = 0; j < count; j++) {
        words[j] = mf_load_word(mf_read_at(values, first + j, 4));
    }
    MF_IN_ORDER();
    MF_UNROLL(4)
    for (int32_t j = 0; j < count; j++) {
        if (p->element_size == 1) {
            mf_widen_word(p, patch + 16 * (first + j), words[j]);
        } else {
            mf_store_aligned(patch + 8 * (first + j), words[j]);
        }
    }
}

/* Puts `count` neighbouring values into a patch. */
MF_INLINE void mf_widen_run(const mf_conv_params *p, int16_t *patch, const void *values,
                            int32_t count) {
    int32_t words = count * p->element_size / 4, done = words * 4 / p->element_size;
    MF_UNROLL(4)
    for (int32_t k = 0; k < (words & ~3); k += 4) {
        mf_widen_words(p, patch, values, k, 4);
    }
    mf_widen_words(p, patch, values, words & ~3, words & 3);
    const void *rest = mf_read_at(values, done, p->element_size);
    if (p->form == MF_OVERLAID && done < count) {
        mf_widen_word(p, patch + 4 * done, mf_load_bytes(rest, count - done));
    } else {
        mf_widen_singly(p, patch + 4 * done, rest, 1, count - done);
    }
}

/* Makes a patch of the window at (top, left) of an input of `height` x `length`. */
MF_INLINE void mf_widen_window(const mf_conv_params *p, int16_t *patch, void *room, const void *in,
                               int32_t top, int32_t left, int32_t height, int32_t length) {
    int32_t count = mf_window_values(p), run = mf_run_length(p), origin = mf_position(p, top, left);
    if (!mf_window_is_inside(p, top, left, height, length)) {
        mf_copy_padded_window(p, room, in, top, left, height, length);
    } else if (count == p->rows.taps) { /* a spatial convolution: one value from each row */
        mf_widen_singly(p, patch, mf_read_at(in, origin, p->element_size),
                        p->rows.dilation * p->in_pitch, count);
        return;
    } else if (run == count || run * p->element_size % 4 == 0) {
        int32_t runs = count / run, across = runs / p->rows.taps;
        MF_UNROLL(3)
        for (int32_t i = 0; i < runs; i++) {
            int32_t at =
                mf_position(p, i / across * p->rows.dilation, i % across * p->columns.dilation);
            mf_widen_run(p, patch + 4 * i * run, mf_read_at(in, origin + at, p->element_size), run);
        }
        return;
    } else {
        mf_copy_window(p, room, in, origin);
    }
    if (count == p->rows.taps) {
        mf_widen_singly(p, patch, room, 1, count);
    } else {
        mf_widen_run(p, patch, room, count);
    }
}

/* Whether each row of four neighbouring windows is one word. */
MF_INLINE int mf_windows_share_words(const mf_conv_params *p) {
    return p->in_channels == 1 && p->element_size == 1 && p->columns.taps == 1 &&
           p->columns.stride == 1 && !p->rows.padded;
}

/* Makes the patches of four such windows at once. */
MF_INLINE void mf_widen_columns(const mf_conv_params *p, int16_t *patches, const int8_t *in) {
    int32_t step = p->rows.dilation * p->in_pitch;
    MF_UNROLL(12)
    for (int32_t k = 0; k < p->rows.taps; k += 2, patches += 8) {
        uint32_t upper = mf_load_word(in + k * step);
        uint32_t lower = k + 1 < p->rows.taps ? mf_load_word(in + (k + 1) * step) : 0;
        uint32_t first_two = mf_bottoms(upper, lower), last_two = mf_tops(upper, lower);
        mf_store_aligned(patches, mf_even_bytes(first_two));
        mf_store_aligned(patches + 2, mf_odd_bytes(first_two));
        mf_store_aligned(patches + 4, mf_even_bytes(last_two));
        mf_store_aligned(patches + 6, mf_odd_bytes(last_two));
    }
}

/* Whether a row's windows go on into the next row as they follow each other within it. */
MF_INLINE int mf_rows_run_on(const mf_conv_params *p) {
    return !p->rows.padded && !p->columns.padded &&
           p->columns.span.count * p->columns.stride == p->rows.stride * p->columns.span.size;
}

/* Makes the patches of `count` positions, from the `first` of the strip that starts in row `y`. */
MF_INLINE void mf_widen_windows(const mf_conv_params *p, int16_t *patches, const void *in,
                                mf_span rows, mf_span columns, int32_t y, int32_t first,
                                int32_t count) {
    int one_row = p->columns.tiled || p->rows.span.count == 1 || mf_rows_run_on(p);
    int32_t x = one_row ? first : (int32_t)((uint32_t)first % (uint32_t)columns.count);
    y += one_row ? 0 : (int32_t)((uint32_t)first / (uint32_t)columns.count);
    int32_t left = x - columns.pad;
    if (mf_windows_share_words(p) && left >= 0 && left + 4 <= columns.size &&
        (one_row || x + 4 <= columns.count)) {
        int32_t origin = mf_position(p, y * p->rows.stride - rows.pad, left);
        mf_widen_columns(p, patches, mf_read_at(in, origin, 1));
        return;
    }
    for (int32_t i = 0; i < count; i++) {
        mf_widen_window(p, patches + 2 * i, patches + 4 * p->depth, in,
                        y * p->rows.stride - rows.pad, x * p->columns.stride - columns.pad,
                        rows.size, columns.size);
        if (++x == columns.count && !one_row) {
            x = 0;
            y++;
        }
    }
}

/* Computes a group's channels of four positions, and returns the next group's weights. */
MF_INLINE const uint32_t *mf_block_channels(const mf_conv_params *p, const uint32_t *weights,
                                            int32_t group, const int16_t *patches, void *out) {
    int32_t channels = p->out_channels / p->groups, end = (group + 1) * channels;
    MF_UNROLL(1)
    for (int32_t c = group * channels; c < end; c += 2) {
        int32_t sums[8];
        weights = mf_block(p, weights, patches, sums);
        MF_UNROLL(2)
        for (int32_t j = 0; j < 2; j++) {
            if (channels % 2 && c + j == end) {
                break;
            }
            mf_channel channel = mf_channel_at(p, c + j, weights + j * MF_CHANNEL_WORDS);
            mf_finish_positions(p, &channel, sums + j, 2, 4,
                                mf_write_at(out, c + j, p->output.element_size));
            MF_IN_ORDER();
        }
        weights += 2 * MF_CHANNEL_WORDS;
    }
    return weights;
}

MF_INLINE void mf_dsp_conv(const mf_conv_params *p, const mf_span *tile, const void *in, void *out,
                           void *scratch) {
    mf_span rows = mf_span_of(&p->rows, tile), columns = mf_span_of(&p->columns, tile);
    /* Only between groups must a short block's outputs and a window lie apart. */
    void *spare = mf_write_at(scratch, p->depth, p->groups > 1 ? 10 : 8);
    /* A block runs on into the next row where the output's rows touch. */
    int32_t strip_rows = p->columns.tiled ? 1 : rows.count, positions = strip_rows * columns.count;
    for (int32_t strip = 0; strip < rows.count; strip += strip_rows) {
        MF_UNROLL(1)
        for (int32_t first = 0; first < positions; first += 4) {
            int32_t count = mf_min(4, positions - first);
            void *to = mf_write_at(out, strip * p->out_pitch + first * p->out_channels,
                                   p->output.element_size);
            const uint32_t *weights = p->weights;
            MF_UNROLL(1)
            for (int32_t group = 0; group < p->groups; group++) {
                const void *source =
                    mf_read_at(in, group * (p->in_channels / p->groups), p->element_size);
                mf_widen_windows(p, scratch, source, rows, columns, strip, first, count);
                weights = mf_block_channels(p, weights, group, scratch, count < 4 ? spare : to);
            }
            if (count < 4) {
                mf_move_bytes(to, spare, count * p->out_channels * p->output.element_size);
            }
        }
    }
}

#endif
