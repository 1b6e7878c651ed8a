/*
 * A convolution over rows x columns x channels. A dense layer is one with a single tap, and a pool
 * one without weights. Every kernel is inlined with a constant mf_conv_params, so tests of its
 * fields cost nothing at run time.
 */
#ifndef MF_CONV_PARAMS_H
#define MF_CONV_PARAMS_H

#include "mf_output.h"

#if defined(__GNUC__)
#define MF_UNUSED __attribute__((unused))
#else
#define MF_UNUSED
#endif

#define MF_FIELD (1 << 21) /* Where a word holds two samples or taps, one is times this. */

/* `count` outputs from `size` inputs. The first window starts `pad` positions before them. */
typedef struct {
    int32_t size, count, pad;
} mf_span;

typedef struct {
    mf_span span;
    int32_t taps, stride, dilation;
    int32_t padded; /* whether any window reaches past the input */
    int32_t tiled;  /* whether each call brings its own span */
} mf_conv_axis;

typedef enum { MF_WEIGHTED, MF_AVERAGE_POOL, MF_MAX_POOL } mf_reduction;

/* How weights are packed. All but the first are for mf_dsp_block.h and mf_dsp_fir.h. */
typedef enum { MF_INT8, MF_INT16, MF_OVERLAID, MF_SLIDING, MF_PAIRED } mf_weight_form;

typedef struct {
    mf_reduction reduction;
    mf_conv_axis rows, columns;
    int32_t in_channels, out_channels, groups;
    int32_t in_pitch, out_pitch; /* values from one row to the next */
    int32_t element_size;        /* bytes in an input value */
    int32_t zero;                /* the input's zero point */
    const void *weights;         /* in the order in which the kernel reads them */
    mf_weight_form form;
    const int8_t *padding; /* a row of zero points, for mf_dsp_depthwise.h */
    int32_t depth;  /* weights per output channel, with the zeros that fill the last vector */
    int32_t batch;  /* positions that scratch memory holds at a time */
    int32_t unroll; /* how far the kernel unrolls its loop over steps, rows or channels */
    mf_output output;
} mf_conv_params;

/* The taps from `first` up to, and without, `last`. */
typedef struct {
    int32_t first, last;
} mf_taps;

MF_INLINE mf_span mf_span_of(const mf_conv_axis *axis, const mf_span *tile) {
    return axis->tiled ? *tile : axis->span;
}

/* Whether the window that starts at `origin` lies wholly within an input of `size`. */
MF_INLINE int mf_is_inside(const mf_conv_axis *axis, int32_t origin, int32_t size) {
    return !axis->padded || (origin >= 0 && origin + (axis->taps - 1) * axis->dilation < size);
}

MF_INLINE mf_taps mf_taps_inside(const mf_conv_axis *axis, int32_t origin, int32_t size) {
    mf_taps taps = {0, axis->taps};
    if (axis->padded) {
        taps.first = mf_max((axis->dilation - 1 - origin) / axis->dilation, 0);
        taps.last = mf_min((size - origin + axis->dilation - 1) / axis->dilation, axis->taps);
    }
    return taps;
}

/* Whether the taps of a window's row touch in memory. */
MF_INLINE int mf_rows_are_solid(const mf_conv_params *p) {
    return p->groups == 1 && p->columns.dilation == 1;
}

/* The index of an input position's first channel. */
MF_INLINE int32_t mf_position(const mf_conv_params *p, int32_t row, int32_t column) {
    return row * p->in_pitch + column * p->in_channels;
}

MF_INLINE const void *mf_read_at(const void *array, int32_t index, int32_t element_size) {
    return (const char *)array + index * element_size;
}

MF_INLINE void *mf_write_at(void *array, int32_t index, int32_t element_size) {
    return (char *)array + index * element_size;
}

#endif
