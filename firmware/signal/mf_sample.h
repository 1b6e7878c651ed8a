/* Stages with a memory. They take a block of (rows, columns), a row at a time. */
#ifndef MF_SAMPLE_H
#define MF_SAMPLE_H

#include "mf_real.h"

/* So many biquads' states and coefficients fit the FPU's registers. */
#define MF_MOST_BIQUADS 4

/*
 * (v^2 + b1 v + b2) / (v^2 + a1 v + a2), where v is z, or with `delta` z - 1. In the second form,
 * poles near z = 1 have small coefficients, which single precision holds to its full 24 bits.
 */
typedef struct {
    int32_t delta;
    float b1, b2, a1, a2;
} mf_biquad;

typedef struct {
    int32_t biquads;
    float gain;
    mf_biquad biquad[MF_MOST_BIQUADS];
} mf_cascade;

/* Coefficients are known to the compiler, so that these tests cost nothing. */
MF_INLINE float mf_add_product(float sum, float coefficient, float value) {
    return coefficient == 0.0f   ? sum
           : coefficient == 1.0f ? sum + value
                                 : sum + mf_product(coefficient, value);
}

/* Takes one value through the biquads, without their gain. Each has two values of `state`. */
MF_INLINE float mf_cascade_step(const mf_cascade *cascade, float *state, float x) {
    MF_UNROLL(MF_MOST_BIQUADS)
    for (int32_t i = 0; i < cascade->biquads; i++, state += 2) {
        const mf_biquad *c = cascade->biquad + i;
        const float y = state[0] + x;
        if (c->delta) {
            const float sum = c->b1 == 1.0f ? y : mf_add_product(state[0], c->b1, x);
            state[0] = sum + state[1] - mf_product(c->a1, y);
            state[1] = mf_add_product(state[1], c->b2, x) - mf_product(c->a2, y);
        } else {
            state[0] = mf_add_product(state[1], c->b1, x) - mf_product(c->a1, y);
            state[1] = (c->b2 == 1.0f ? x : mf_product(c->b2, x)) - mf_product(c->a2, y);
        }
        x = y;
    }
    return x;
}

/* Between blocks the state is kept as words, which serve the fixed-point filters too. */
MF_INLINE void mf_load_state(const mf_cascade *cascade, const uint32_t *kept, float *state) {
    MF_UNROLL(8)
    for (int32_t i = 0; i < 2 * cascade->biquads; i++) {
        state[i] = mf_from_bits(kept[i]);
    }
}

MF_INLINE void mf_keep_state(const mf_cascade *cascade, const float *state, uint32_t *kept) {
    MF_UNROLL(8)
    for (int32_t i = 0; i < 2 * cascade->biquads; i++) {
        kept[i] = mf_bits(state[i]);
    }
}

/*
 * Returns the difference from the last sample, which `held` keeps (NaN at first). A missing sample
 * and an impossible jump are differences of zero.
 *
 * Differences are small and nearly exact even on an offset of 100 mV, which would leave single
 * precision few bits for the EEG. The high-pass that follows lacks one zero at 0 Hz, and so sums
 * them again.
 */
MF_INLINE float mf_first_difference(float sample, float *held, float max_jump) {
    const float difference = sample - *held;
    if (MF_USUALLY(mf_bits(difference) << 1 <= mf_bits(max_jump) << 1)) { /* without the signs */
        *held = sample;
        return difference;
    }
    if (mf_magnitude_bits(sample) < MF_INFINITY_BITS) {
        *held = sample;
    }
    return 0.0f;
}

/*
 * Filters the first differences of raw samples, and keeps the last of every `decimation`. A row of
 * `raw` is `pitch` long, and ends in the samples for `columns` of `out`.
 */
MF_INLINE void mf_filter_raw(const float *restrict raw, float *restrict out, int32_t rows,
                             int32_t columns, int32_t pitch, int32_t decimation,
                             float *restrict held, float max_jump, uint32_t *restrict kept,
                             const mf_cascade *cascade) {
    for (int32_t row = 0; row < rows; row++, kept += 2 * cascade->biquads) {
        const float *end = raw + (row + 1) * pitch, *in = end - columns * decimation;
        float state[2 * MF_MOST_BIQUADS] = {0}, last = held[row];
        mf_load_state(cascade, kept, state);
        do {
            float y = 0.0f;
            MF_UNROLL(2)
            for (int32_t i = 0; i < decimation; i++) {
                y = mf_cascade_step(cascade, state, mf_first_difference(*in++, &last, max_jump));
            }
            *out++ = y * cascade->gain;
        } while (in != end);
        mf_keep_state(cascade, state, kept);
        held[row] = last;
    }
}

MF_INLINE void mf_filter(float *restrict values, int32_t rows, int32_t columns,
                         uint32_t *restrict kept, const mf_cascade *cascade) {
    for (int32_t row = 0; row < rows; row++, kept += 2 * cascade->biquads) {
        float state[2 * MF_MOST_BIQUADS] = {0};
        mf_load_state(cascade, kept, state);
        for (int32_t column = 0; column < columns; column++, values++) {
            *values = mf_cascade_step(cascade, state, *values) * cascade->gain;
        }
        mf_keep_state(cascade, state, kept);
    }
}

/* Keeps one column in `factor`, the last among them, in place. */
MF_INLINE void mf_decimate(float *values, int32_t rows, int32_t columns, int32_t factor) {
    float *out = values;
    for (int32_t row = 0; row < rows; row++, values += columns) {
        for (int32_t column = (columns - 1) % factor; column < columns; column += factor) {
            *out++ = values[column];
        }
    }
}

#endif
