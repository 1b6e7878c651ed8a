/* The layers of a uint8 model that int8 kernels cannot stand in for. Every value is less 128. */
#ifndef MF_UNSIGNED_H
#define MF_UNSIGNED_H

#include "mf_output.h"
#include "mf_walk.h"

typedef struct {
    int32_t batches, channels;
    mf_window rows, columns;
    int32_t rows_apart, columns_apart; /* the dilations */
} mf_sliding;

/* The taps, from `first` up to `end`, that meet the input. Tap 0 would be at `origin`. */
typedef struct {
    int32_t origin, first, end;
} mf_reach;

MF_INLINE mf_reach mf_reach_of(mf_window window, int32_t apart, int32_t position) {
    mf_reach taps = {position * window.stride - window.padding, 0, window.taps};
    if (window.taps > 1) {
        taps.first = (mf_max(-taps.origin, 0) + apart - 1) / apart;
        taps.end = mf_min(window.taps, (window.size - taps.origin + apart - 1) / apart);
    }
    return taps;
}

/* Weights are (outputs, rows, columns, depth), and each output reads `depth` of the channels. */
typedef struct {
    mf_sliding sliding;
    int32_t outputs, depth;
    int32_t input_zero, weight_zero, output_zero;
    int32_t limits[2];
    mf_scaling scaling;
    const uint64_t *dense_scale; /* a double, by which a dense layer is scaled instead */
    const int8_t *weights;
    const int32_t *biases;
} mf_offset_conv_params;

MF_INLINE int32_t mf_offset_sum(const mf_offset_conv_params *p, mf_reach rows, mf_reach columns,
                                const int8_t *image, const int8_t *weights) {
    const mf_sliding *s = &p->sliding;
    int32_t sum = 0;
    for (int32_t row = rows.first; row < rows.end; row++) {
        const int32_t start = (rows.origin + row * s->rows_apart) * s->columns.size;
        for (int32_t column = columns.first; column < columns.end; column++) {
            const int32_t place = start + columns.origin + column * s->columns_apart;
            const int8_t *x = image + place * s->channels;
            const int8_t *w = weights + (row * s->columns.taps + column) * p->depth;
            MF_UNROLL(4)
            for (int32_t i = 0; i < p->depth; i++) {
                sum += (x[i] - p->input_zero) * (w[i] - p->weight_zero);
            }
        }
    }
    return sum;
}

MF_INLINE void mf_offset_conv(const mf_offset_conv_params *p, const int8_t *input, int8_t *output) {
    const mf_sliding *s = &p->sliding;
    const int32_t per_group = p->outputs / (s->channels / p->depth);
    const int32_t per_output = s->rows.taps * s->columns.taps * p->depth;
    for (int32_t line = 0; line < s->batches * s->rows.count; line++) {
        const mf_reach rows = mf_reach_of(s->rows, s->rows_apart, line % s->rows.count);
        const int8_t *image =
            input + line / s->rows.count * s->rows.size * s->columns.size * s->channels;
        for (int32_t position = 0; position < s->columns.count; position++) {
            const mf_reach columns = mf_reach_of(s->columns, s->columns_apart, position);
            for (int32_t k = 0; k < p->outputs; k++) {
                const int32_t sum =
                    mf_offset_sum(p, rows, columns, image + k / per_group * p->depth,
                                  p->weights + k * per_output);
                const int32_t y = p->dense_scale
                                      ? mf_scale_double(sum + p->biases[k], p->dense_scale)
                                      : mf_scale(sum + p->biases[k], p->scaling);
                *output++ = (int8_t)mf_clamp(y + p->output_zero, p->limits[0], p->limits[1]);
            }
        }
    }
}

/* Halves are rounded up, where int8's average rounds them away from zero. */
MF_INLINE void mf_unsigned_average(const mf_sliding *s, int32_t low, int32_t high,
                                   const int8_t *input, int8_t *output) {
    for (int32_t line = 0; line < s->batches * s->rows.count; line++) {
        const mf_reach rows = mf_reach_of(s->rows, 1, line % s->rows.count);
        const int32_t top = line / s->rows.count * s->rows.size + rows.origin;
        for (int32_t k = 0; k < s->columns.count * s->channels; k++) {
            const mf_reach columns = mf_reach_of(s->columns, 1, k / s->channels);
            const int32_t count = (rows.end - rows.first) * (columns.end - columns.first);
            int32_t sum = 128 * count + count / 2;
            for (int32_t row = rows.first; row < rows.end; row++) {
                const int32_t start = (top + row) * s->columns.size + columns.origin;
                for (int32_t column = columns.first; column < columns.end; column++) {
                    sum += input[(start + column) * s->channels + k % s->channels];
                }
            }
            *output++ = (int8_t)mf_clamp(sum / count - 128, low, high);
        }
    }
}

#endif
