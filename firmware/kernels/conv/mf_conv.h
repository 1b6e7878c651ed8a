/*
 * Convolution as a matrix product (im2col): the patches of a batch of positions are laid out once,
 * and every output channel is multiplied with them. Padding holds the zero point, whose products
 * are taken out of the bias. Scratch memory holds the sums, then the patches.
 */
#ifndef MF_CONV_H
#define MF_CONV_H

#include MF_LOOPS /* mf_portable.h, mf_dsp.h or mf_helium.h */

/* Copies some taps of the window that starts at index `origin` to their places in a patch. */
MF_INLINE void mf_copy_taps(const mf_conv_params *p, void *patch, const void *in, int32_t origin,
                            mf_taps rows, mf_taps columns, int solid) {
    int32_t channels = p->in_channels / p->groups, run = solid ? p->columns.taps : 1;
    MF_UNROLL(3)
    for (int32_t ky = rows.first; ky < rows.last; ky++) {
        for (int32_t kx = columns.first; kx < columns.last; kx += run) {
            int32_t at = origin + mf_position(p, ky * p->rows.dilation, kx * p->columns.dilation);
            mf_copy_bytes(
                mf_write_at(patch, (ky * p->columns.taps + kx) * channels, p->element_size),
                mf_read_at(in, at, p->element_size), run * channels * p->element_size);
        }
    }
}

/* Makes patch `index` from the window at (top, left) of an input of `height` x `length`. */
MF_INLINE void mf_im2col_patch(const mf_conv_params *p, void *patches, int32_t index,
                               const void *in, int32_t top, int32_t left, int32_t height,
                               int32_t length) {
    int32_t count = p->rows.taps * p->columns.taps * (p->in_channels / p->groups);
    int32_t origin = mf_position(p, top, left);
    void *room = mf_patch_room(p, patches, index);
    const void *values = room;
    if (!mf_is_inside(&p->rows, top, height) || !mf_is_inside(&p->columns, left, length)) {
        mf_fill_values(room, p->element_size, p->zero, count);
        mf_copy_taps(p, room, in, origin, mf_taps_inside(&p->rows, top, height),
                     mf_taps_inside(&p->columns, left, length), 0);
    } else if (p->rows.taps == 1 && mf_rows_are_solid(p)) {
        values = mf_read_at(in, origin, p->element_size);
    } else if (count == p->rows.taps) { /* a spatial convolution: one value from each row */
        mf_keep_patch(p, patches, index, mf_read_at(in, origin, p->element_size),
                      p->rows.dilation * p->in_pitch, count);
        return;
    } else {
        mf_taps rows = {0, p->rows.taps}, columns = {0, p->columns.taps};
        mf_copy_taps(p, room, in, origin, rows, columns, mf_rows_are_solid(p));
    }
    mf_keep_patch(p, patches, index, values, 1, count);
}

/* Makes the patches of `count` positions, from the `first` of the strip that starts in row `y`. */
MF_INLINE void mf_im2col(const mf_conv_params *p, void *patches, const void *in, mf_span rows,
                         mf_span columns, int32_t y, int32_t first, int32_t count) {
    int one_row = p->columns.tiled || p->rows.span.count == 1;
    int32_t x = one_row ? first : first % columns.count;
    y += one_row ? 0 : first / columns.count;
    for (int32_t i = 0; i < count; i++) {
        mf_im2col_patch(p, patches, i, in, y * p->rows.stride - rows.pad,
                        x * p->columns.stride - columns.pad, rows.size, columns.size);
        if (++x == columns.count && !one_row) {
            x = 0;
            y++;
        }
    }
}

/* Computes the output channels of one group from `count` patches. */
MF_INLINE void mf_conv_channels(const mf_conv_params *p, int32_t group, const void *patches,
                                int32_t count, int32_t *sums, void *out) {
    int32_t channels = p->out_channels / p->groups, spare = channels % MF_DOT_CHANNELS;
    for (int32_t c = 0; c < channels; c += MF_DOT_CHANNELS) {
        int32_t stored = group * (channels + spare) + c;
        mf_dot(p, mf_read_at(p->weights, stored * p->depth, p->weight_element_size), patches, count,
               sums);
        for (int32_t j = 0; j < MF_DOT_CHANNELS && (!spare || c + j < channels); j++) {
            int32_t index = group * channels + c + j;
            mf_finish_run(p, index, sums + j, MF_DOT_CHANNELS, count,
                          mf_write_at(out, index, p->output.element_size));
        }
    }
}

MF_INLINE void mf_conv(const mf_conv_params *p, const mf_span *tile, const void *in, void *out,
                       void *scratch) {
    mf_span rows = mf_span_of(&p->rows, tile), columns = mf_span_of(&p->columns, tile);
    int32_t *sums = scratch;
    void *patches = sums + MF_DOT_CHANNELS * p->batch;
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
