/* Copying the inputs under a window side by side, with the zero point for any padding. */
#ifndef MF_WINDOW_H
#define MF_WINDOW_H

#include MF_LOOPS /* mf_portable.h, mf_dsp.h or mf_helium.h */

/* The values under a window, in one group of channels. */
MF_INLINE int32_t mf_window_values(const mf_conv_params *p) {
    return p->rows.taps * p->columns.taps * (p->in_channels / p->groups);
}

MF_INLINE int mf_window_is_inside(const mf_conv_params *p, int32_t top, int32_t left,
                                  int32_t height, int32_t length) {
    return mf_is_inside(&p->rows, top, height) && mf_is_inside(&p->columns, left, length);
}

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

/* Copies a window that lies within the input. */
MF_INLINE void mf_copy_window(const mf_conv_params *p, void *patch, const void *in,
                              int32_t origin) {
    mf_taps rows = {0, p->rows.taps}, columns = {0, p->columns.taps};
    mf_copy_taps(p, patch, in, origin, rows, columns, mf_rows_are_solid(p));
}

/* Copies a window at (top, left) that reaches past an input of `height` x `length`. */
MF_INLINE void mf_copy_padded_window(const mf_conv_params *p, void *patch, const void *in,
                                     int32_t top, int32_t left, int32_t height, int32_t length) {
    mf_fill_values(patch, p->element_size, p->zero, mf_window_values(p));
    mf_copy_taps(p, patch, in, mf_position(p, top, left), mf_taps_inside(&p->rows, top, height),
                 mf_taps_inside(&p->columns, left, length), 0);
}

#endif
