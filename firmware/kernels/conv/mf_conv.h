/*
 * Convolution as a matrix product (im2col): the patches of a batch of positions are laid out once,
 * and every output channel is multiplied with them. Padding holds the zero point, whose products
 * are taken out of the bias. Scratch memory holds the sums, then the patches.
 */
#ifndef MF_CONV_H
#define MF_CONV_H

#include "mf_window.h" /* with mf_portable.h or mf_helium.h */

/* Makes a patch of the window at (top, left) of an input of `height` x `length`. */
MF_INLINE void mf_im2col_patch(const mf_conv_params *p, void *patch, const void *in, int32_t top,
                               int32_t left, int32_t height, int32_t length) {
    int32_t count = mf_window_values(p), origin = mf_position(p, top, left);
    if (!mf_window_is_inside(p, top, left, height, length)) {
        mf_copy_padded_window(p, patch, in, top, left, height, length);
    } else if (count == p->rows.taps) { /* a spatial convolution: one value from each row */
        mf_collect(patch, p->element_size, mf_read_at(in, origin, p->element_size), p->element_size,
                   p->rows.dilation * p->in_pitch, count);
    } else {
        mf_copy_window(p, patch, in, origin);
    }
}

/* Makes the patches of `count` positions, from the `first` of the strip that starts in row `y`. */
MF_INLINE void mf_im2col(const mf_conv_params *p, void *patches, const void *in, mf_span rows,
                         mf_span columns, int32_t y, int32_t first, int32_t count) {
    int one_row = p->columns.tiled || p->rows.span.count == 1;
    int32_t x = one_row ? first : first % columns.count;
    y += one_row ? 0 : first / columns.count;
    for (int32_t i = 0; i < count; i++) {
        mf_im2col_patch(p, mf_write_at(patches, i * p->depth, p->element_size), in,
                        y * p->rows.stride - rows.pad, x * p->columns.stride - columns.pad,
                        rows.size, columns.size);
        if (++x == columns.count && !one_row) {
            x = 0;
            y++;
        }
    }
}

/* Computes the output channels of one group from `count` patches. */
MF_INLINE void mf_conv_channels(const mf_conv_params *p, int32_t group, const void *patches,
                                int32_t count, int32_t *sums, void *out) {
    int32_t channels = p->out_channels / p->groups, end = (group + 1) * channels;
    int32_t together = p->unroll;
    for (int32_t first = group * channels; first < end; first += together) {
        const int8_t *weights = mf_read_at(p->weights, first * p->depth, 1);
        if (together == 2) { /* An odd last channel is paired with whatever weights follow. */
            mf_two_products(p, weights, patches, count, sums);
        } else {
            mf_products(p, weights, patches, p->depth, count, sums);
        }
        MF_UNROLL(2)
        for (int32_t j = 0; j < together; j++) {
            if (channels % together == 0 || first + j < end) {
                mf_finish_run(p, first + j, sums + j * p->batch, count,
                              mf_write_at(out, first + j, p->output.element_size));
            }
        }
    }
}

MF_INLINE void mf_conv(const mf_conv_params *p, const mf_span *tile, const void *in, void *out,
                       void *scratch) {
    mf_span rows = mf_span_of(&p->rows, tile), columns = mf_span_of(&p->columns, tile);
    int32_t *sums = scratch;
    void *patches = sums + p->unroll * p->batch;
    /* A batch runs on into the next row where the output's rows touch. */
    int32_t strip_rows = p->columns.tiled ? 1 : rows.count, positions = strip_rows * columns.count;
    for (int32_t strip = 0; strip < rows.count; strip += strip_rows) {
        for (int32_t first = 0; first < positions; first += p->batch) {
            int32_t count = mf_min(p->batch, positions - first);
            int32_t at = strip * p->out_pitch + first * p->out_channels;
            for (int32_t group = 0; group < p->groups; group++) {
                const void *source =
                    mf_read_at(in, group * (p->in_channels / p->groups), p->element_size);
                mf_im2col(p, patches, source, rows, columns, strip, first, count);
                mf_conv_channels(p, group, patches, count, sums,
                                 mf_write_at(out, at, p->output.element_size));
            }
        }
    }
}

#endif
