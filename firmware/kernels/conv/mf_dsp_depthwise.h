/*
 * int8 depthwise convolutions with small windows. One channel's weights stay in registers while
 * its window slides along each row. Every column of inputs is loaded once, and goes into the sums
 * of all the windows that hold it.
 *
 * A channel has its start value, then int16 weights: [column][row] for the rows that come in pairs,
 * and [column] for an odd last row. Rows beyond the input are read from `p->padding`.
 * There are too few registers to finish the sums as well, so those of a `batch` of rows wait in
 * scratch memory.
 */
#ifndef MF_DSP_DEPTHWISE_H
#define MF_DSP_DEPTHWISE_H

#include "mf_dsp.h"

#define MF_MOST_TAPS 5 /* along either axis */

/* What a row of one channel needs. `sums[m]` belongs to the window that began m steps ago. */
typedef struct {
    uint32_t weights[(MF_MOST_TAPS * MF_MOST_TAPS + 1) / 2];
    int32_t start, sums[MF_MOST_TAPS];
    const int8_t *rows[MF_MOST_TAPS];
} mf_slider;

/* How many windows hold a column, at most. */
MF_INLINE int32_t mf_open_windows(const mf_conv_params *p) {
    return (p->columns.taps + p->columns.stride - 1) / p->columns.stride;
}

/* The first column that a step takes in. Its last one completes the oldest window. */
MF_INLINE int32_t mf_step_column(const mf_conv_params *p, int32_t step) {
    return (step - mf_open_windows(p)) * p->columns.stride + p->columns.taps - p->columns.span.pad;
}

/* Loads a column as pairs of rows. */
MF_INLINE void mf_load_column(const mf_conv_params *p, const mf_slider *s, int32_t column,
                              int inside, uint32_t *pairs) {
    uint32_t x[MF_MOST_TAPS + 1] = {0};
    MF_UNROLL(5)
    for (int32_t ky = 0; ky < p->rows.taps; ky++) {
        x[ky] = (uint32_t)(inside ? s->rows[ky][column * p->in_channels] : p->zero);
    }
    MF_IN_ORDER();
    MF_UNROLL(3)
    for (int32_t ky = 0; ky < p->rows.taps; ky += 2) {
        pairs[ky / 2] = ky + 1 == p->rows.taps ? x[ky]
                        : inside               ? mf_bottoms(x[ky], x[ky + 1])
                                               : (uint16_t)p->zero * 0x10001u;
    }
}

MF_INLINE int32_t mf_add_column(const mf_conv_params *p, const mf_slider *s, const uint32_t *pairs,
                                int32_t kx, int32_t sum) {
    int32_t whole = p->rows.taps / 2;
    MF_UNROLL(2)
    for (int32_t i = 0; i < whole; i++) {
        sum = mf_smlad(pairs[i], s->weights[kx * whole + i], sum);
    }
    if (p->rows.taps % 2) {
        uint32_t two = s->weights[p->columns.taps * whole + kx / 2];
        sum = kx % 2 ? mf_smlabt(pairs[whole], two, sum) : mf_smlabb(pairs[whole], two, sum);
    }
    return sum;
}

/* Takes in a stride of columns. At an `edge`, some of them and of the windows may not exist. */
MF_INLINE void mf_slide_step(const mf_conv_params *p, mf_slider *s, int32_t step, int edge,
                             int32_t *done) {
    int32_t open = mf_open_windows(p), stride = p->columns.stride;
    MF_UNROLL(4)
    for (int32_t m = open - 1; m > 0; m--) {
        s->sums[m] = s->sums[m - 1];
    }
    s->sums[0] = s->start;
    MF_UNROLL(2)
    for (int32_t j = 0; j < stride; j++) {
        int32_t column = mf_step_column(p, step) + j;
        uint32_t pairs[(MF_MOST_TAPS + 1) / 2];
        mf_load_column(p, s, column, !edge || (column >= 0 && column < p->columns.span.size),
                       pairs);
        MF_UNROLL(5)
        for (int32_t m = open - 1; m >= 0; m--) {
            int32_t kx = (m - open) * stride + p->columns.taps + j;
            if (kx >= 0 && (!edge || (m <= step && step - m < p->columns.span.count))) {
                s->sums[m] = mf_add_column(p, s, pairs, kx, s->sums[m]);
            }
        }
    }
    if (!edge || step >= open - 1) {
        done[step - open + 1] = s->sums[open - 1];
        MF_IN_ORDER();
    }
}

MF_INLINE void mf_slide_row(const mf_conv_params *p, mf_slider *s, int32_t *done) {
    mf_span span = p->columns.span;
    int32_t open = mf_open_windows(p), stride = p->columns.stride, steps = span.count + open - 1;
    /* Between these two steps, no test is needed. */
    int32_t first = mf_clamp((stride - 1 - mf_step_column(p, 0)) / stride, open - 1, steps);
    int32_t last = mf_max(mf_min((span.size - mf_step_column(p, 0)) / stride, span.count), first);
    MF_UNROLL(8)
    for (int32_t step = 0; step < first; step++) {
        mf_slide_step(p, s, step, 1, done);
    }
    MF_UNROLL(4)
    for (int32_t step = first; step < last; step++) {
        mf_slide_step(p, s, step, 0, done);
    }
    MF_UNROLL(8)
    for (int32_t step = last; step < steps; step++) {
        mf_slide_step(p, s, step, 1, done);
    }
}

/* Finishes one channel of `count` positions. */
MF_INLINE void mf_finish_sums(const mf_conv_params *p, int32_t index, const int32_t *sums,
                              int32_t count, int8_t *out) {
    mf_channel channel = mf_channel_of(&p->output, index);
    MF_UNROLL(1)
    for (int32_t n = count / 6; n > 0; n--, sums += 6, out += 6 * p->out_channels) {
        int32_t loaded[6];
        MF_UNROLL(6)
        for (int32_t i = 0; i < 6; i++) {
            loaded[i] = (int32_t)mf_load_aligned(sums + i);
        }
        MF_IN_ORDER();
        mf_finish_positions(p, &channel, loaded, 1, 6, out);
    }
    MF_UNROLL(1)
    for (int32_t i = 0; i < count % 6; i++) {
        mf_finish(&p->output, &channel, sums[i], out, i * p->out_channels);
    }
}

/* Gives the sums of `count` rows of one channel, whose first window is at row `top`. */
MF_INLINE void mf_slide_rows(const mf_conv_params *p, const uint32_t *weights, const int8_t *in,
                             int32_t height, int32_t top, int32_t count, int32_t *sums) {
    mf_slider s = {{0}, (int32_t)weights[0], {0}, {NULL}};
    MF_UNROLL(13)
    for (int32_t i = 0; i < p->depth / 2; i++) {
        s.weights[i] = weights[1 + i];
    }
    MF_UNROLL(1)
    for (; count > 0; count--, top += p->rows.stride, sums += p->columns.span.count) {
        if (mf_is_inside(&p->rows, top, height) && (p->unroll > 1 || !p->rows.padded)) {
            const int8_t *first = in + top * p->in_pitch;
            MF_HERE(first);
            MF_UNROLL(5)
            for (int32_t ky = 0; ky < p->rows.taps; ky++) {
                s.rows[ky] = first + ky * p->rows.dilation * p->in_pitch;
            }
            mf_slide_row(p, &s, sums); /* a copy of its own, which needs only one pointer */
        } else {
            MF_UNROLL(5)
            for (int32_t ky = 0; ky < p->rows.taps; ky++) {
                int32_t row = top + ky * p->rows.dilation;
                s.rows[ky] = (uint32_t)row < (uint32_t)height ? in + row * p->in_pitch : p->padding;
                MF_HERE(s.rows[ky]);
            }
            mf_slide_row(p, &s, sums);
        }
    }
}

MF_INLINE void mf_dsp_depthwise(const mf_conv_params *p, const mf_span *tile, const void *in,
                                void *out, void *scratch) {
    mf_span rows = mf_span_of(&p->rows, tile);
    MF_UNROLL(1)
    for (int32_t y = 0; y < rows.count; y += p->batch) {
        int32_t count = p->batch == 1 ? 1 : mf_min(p->batch, rows.count - y);
        MF_UNROLL(1)
        for (int32_t c = 0; c < p->in_channels; c++) {
            mf_slide_rows(p, mf_read_at(p->weights, c * (1 + p->depth / 2), 4),
                          mf_read_at(in, c, 1), rows.size, y * p->rows.stride - rows.pad, count,
                          scratch);
            mf_finish_sums(p, c, scratch, count * p->columns.span.count,
                           mf_write_at(out, y * p->out_pitch + c, 1));
        }
    }
}

#endif
