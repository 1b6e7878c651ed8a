/*
 * Convolution as a matrix product: the patches of a batch of positions are gathered once, and
 * every output channel is multiplied with them. Padding holds the zero point, whose products
 * are taken out of the bias. Scratch memory holds the sums, then the patches.
 */
#ifndef MF_CONV_H
#define MF_CONV_H

#include "mf_plain.h"

#ifndef mf_keep_patch /* mf_dsp.h has a layout of its own. */

/* Where to put patch `index` together, before mf_keep_patch. */
MF_INLINE void *mf_patch_room(const mf_filter *f, void *patches, int32_t index) {
    return mf_write_at(patches, index * f->depth, f->width);
}

/* Makes patch `index` of `count` values that lie `step` apart, in the input or in its room. */
MF_INLINE void mf_keep_patch(const mf_filter *f, void *patches, int32_t index, const void *values,
                             int32_t step, int32_t count) {
    void *room = mf_patch_room(f, patches, index);
    if (step != 1) {
        mf_collect(room, f->width, values, f->width, step, count);
    } else if (values != room) {
        mf_copy_bytes(room, values, count * f->width);
    }
}

#endif

/* Copies some taps of the window that starts at index `origin` to their places in a patch. */
MF_INLINE void mf_copy_taps(const mf_filter *f, void *patch, const void *in, int32_t origin,
                            mf_taps rows, mf_taps columns, int solid) {
    int32_t channels = f->in_channels / f->groups, run = solid ? f->columns.taps : 1;
    MF_UNROLL(3)
    for (int32_t ky = rows.first; ky < rows.last; ky++) {
        for (int32_t kx = columns.first; kx < columns.last; kx += run) {
            int32_t at = origin + mf_position(f, ky * f->rows.dilation, kx * f->columns.dilation);
            mf_copy_bytes(mf_write_at(patch, (ky * f->columns.taps + kx) * channels, f->width),
                          mf_read_at(in, at, f->width), run * channels * f->width);
        }
    }
}

/* Makes patch `index` from the window at (top, left) of an input of `height` x `length`. */
MF_INLINE void mf_gather_patch(const mf_filter *f, void *patches, int32_t index, const void *in,
                               int32_t top, int32_t left, int32_t height, int32_t length) {
    int32_t count = f->rows.taps * f->columns.taps * (f->in_channels / f->groups);
    int32_t origin = mf_position(f, top, left);
    void *room = mf_patch_room(f, patches, index);
    const void *values = room;
    if (!mf_is_inside(&f->rows, top, height) || !mf_is_inside(&f->columns, left, length)) {
        mf_fill_values(room, f->width, f->zero, count);
        mf_copy_taps(f, room, in, origin, mf_taps_inside(&f->rows, top, height),
                     mf_taps_inside(&f->columns, left, length), 0);
    } else if (f->rows.taps == 1 && mf_rows_are_solid(f)) {
        values = mf_read_at(in, origin, f->width);
    } else if (count == f->rows.taps) { /* a spatial filter: one value from each row */
        mf_keep_patch(f, patches, index, mf_read_at(in, origin, f->width),
                      f->rows.dilation * f->in_pitch, count);
        return;
    } else {
        mf_taps rows = {0, f->rows.taps}, columns = {0, f->columns.taps};
        mf_copy_taps(f, room, in, origin, rows, columns, mf_rows_are_solid(f));
    }
    mf_keep_patch(f, patches, index, values, 1, count);
}

/* Makes the patches of `count` positions, from the `first` of the strip that starts in row `y`. */
MF_INLINE void mf_gather_batch(const mf_filter *f, void *patches, const void *in, mf_span rows,
                               mf_span columns, int32_t y, int32_t first, int32_t count) {
    int one_row = f->columns.tiled || f->rows.span.count == 1;
    int32_t x = one_row ? first : first % columns.count;
    y += one_row ? 0 : first / columns.count;
    for (int32_t i = 0; i < count; i++) {
        mf_gather_patch(f, patches, i, in, y * f->rows.stride - rows.pad,
                        x * f->columns.stride - columns.pad, rows.size, columns.size);
        if (++x == columns.count && !one_row) {
            x = 0;
            y++;
        }
    }
}

/* Computes the output channels of one group from `count` patches. */
MF_INLINE void mf_conv_channels(const mf_filter *f, int32_t group, const void *patches,
                                int32_t count, int32_t *sums, void *out) {
    int32_t channels = f->out_channels / f->groups, spare = channels % MF_DOT_CHANNELS;
    for (int32_t c = 0; c < channels; c += MF_DOT_CHANNELS) {
        int32_t stored = group * (channels + spare) + c;
        mf_dot(f, mf_read_at(f->weights, stored * f->depth, f->weight_width), patches, count, sums);
        for (int32_t j = 0; j < MF_DOT_CHANNELS && (!spare || c + j < channels); j++) {
            int32_t index = group * channels + c + j;
            mf_finish_run(f, index, sums + j, MF_DOT_CHANNELS, count,
                          mf_write_at(out, index, f->output.width));
        }
    }
}

MF_INLINE void mf_conv(const mf_filter *f, const mf_span *tile, const void *in, void *out,
                       void *scratch) {
    mf_span rows = mf_span_of(&f->rows, tile), columns = mf_span_of(&f->columns, tile);
    int32_t *sums = scratch;
    void *patches = sums + MF_DOT_CHANNELS * f->batch;
    /* A batch runs on into the next row where the output's rows touch. */
    int32_t strip_rows = f->columns.tiled ? 1 : rows.count, positions = strip_rows * columns.count;
    for (int32_t strip = 0; strip < rows.count; strip += strip_rows) {
        for (int32_t first = 0; first < positions; first += f->batch) {
            int32_t count = mf_min(f->batch, positions - first);
            int32_t at = strip * f->out_pitch + first * f->out_channels;
            for (int32_t group = 0; group < f->groups; group++) {
                const void *source = mf_read_at(in, group * (f->in_channels / f->groups), f->width);
                mf_gather_batch(f, patches, source, rows, columns, strip, first, count);
                mf_conv_channels(f, group, patches, count, sums,
                                 mf_write_at(out, at, f->output.width));
            }
        }
    }
}

#endif
