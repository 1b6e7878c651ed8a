/*
 * Stages without a memory, on (rows, columns) of floats: a block of samples, or a whole
 * window. `out` may be `in`, unless a stage says otherwise.
 */
#ifndef MF_ROWS_H
#define MF_ROWS_H

#include "mf_real.h"

#define MF_LEAST_SPREAD 1e-6f /* so that a flat window gives zeros */

MF_INLINE void mf_reference(const float *in, float *out, int32_t rows, int32_t columns) {
    for (int32_t column = 0; column < columns; column++) {
        float sum = 0.0f;
        for (int32_t row = 0; row < rows; row++) {
            sum += in[row * columns + column];
        }
        const float mean = sum / (float)rows;
        for (int32_t row = 0; row < rows; row++) {
            out[row * columns + column] = in[row * columns + column] - mean;
        }
    }
}

#define MF_MIXED_AT_ONCE 4 /* rows, which share each load of the input */

MF_INLINE void mf_mix_some(const float *restrict in, float *restrict out, int32_t rows,
                           int32_t columns, const float *matrix, int32_t out_rows) {
    for (int32_t column = 0; column < columns; column++) {
        float sums[MF_MIXED_AT_ONCE] = {0};
        MF_UNROLL(2)
        for (int32_t row = 0; row < rows; row++) {
            const float value = in[row * columns + column];
            MF_UNROLL(MF_MIXED_AT_ONCE)
            for (int32_t i = 0; i < out_rows; i++) {
                sums[i] += mf_product(matrix[i * rows + row], value);
            }
        }
        MF_UNROLL(MF_MIXED_AT_ONCE)
        for (int32_t i = 0; i < out_rows; i++) {
            out[i * columns + column] = sums[i];
        }
    }
}

/* out = matrix * in, not in place. */
MF_INLINE void mf_mix(const float *restrict in, float *restrict out, int32_t rows, int32_t columns,
                      const float *matrix, int32_t out_rows) {
    const int32_t rest = out_rows % MF_MIXED_AT_ONCE, most = out_rows - rest;
    for (int32_t row = 0; row < most; row += MF_MIXED_AT_ONCE) {
        mf_mix_some(in, out + row * columns, rows, columns, matrix + row * rows, MF_MIXED_AT_ONCE);
    }
    if (rest) {
        mf_mix_some(in, out + most * columns, rows, columns, matrix + most * rows, rest);
    }
}

/* `lines` has a gain and an offset for each row. */
MF_INLINE void mf_scale_rows(const float *in, float *out, int32_t rows, int32_t columns,
                             const float *lines) {
    for (int32_t row = 0; row < rows; row++, lines += 2) {
        for (int32_t column = 0; column < columns; column++) {
            *out++ = *in++ * lines[0] + lines[1];
        }
    }
}

MF_INLINE void mf_clip(const float *in, float *out, int32_t rows, int32_t columns, float limit) {
    for (int32_t i = 0; i < rows * columns; i++) {
        out[i] = in[i] > limit ? limit : in[i] < -limit ? -limit : in[i];
    }
}

MF_INLINE void mf_log_magnitude(const float *in, float *out, int32_t rows, int32_t columns,
                                float least) {
    for (int32_t i = 0; i < rows * columns; i++) {
        out[i] = mf_log(mf_abs(in[i]) + least);
    }
}

MF_INLINE void mf_standardize(const float *in, float *out, int32_t count, float centre,
                              float spread) {
    const float gain = 1.0f / (spread > MF_LEAST_SPREAD ? spread : MF_LEAST_SPREAD);
    for (int32_t i = 0; i < count; i++) {
        out[i] = (in[i] - centre) * gain;
    }
}

/* The mean of (value - centre) ^ power. Summing in runs keeps long windows accurate. */
MF_INLINE float mf_moment(const float *values, int32_t count, float centre, int power) {
    const int32_t run = 128;
    float total = 0.0f;
    for (int32_t start = 0; start < count; start += run) {
        float sum = 0.0f;
        for (int32_t i = start; i < mf_min(start + run, count); i++) {
            const float distance = values[i] - centre;
            sum += power == 2 ? distance * distance : distance;
        }
        total += sum;
    }
    return total / (float)count;
}

/* The three normalisations treat each row by itself; one long row normalises the whole. */
MF_INLINE void mf_zscore(const float *in, float *out, int32_t rows, int32_t columns) {
    for (int32_t row = 0; row < rows; row++, in += columns, out += columns) {
        const float mean = mf_moment(in, columns, 0.0f, 1);
        mf_standardize(in, out, columns, mean, mf_sqrt(mf_moment(in, columns, mean, 2)));
    }
}

MF_INLINE void mf_peak(const float *in, float *out, int32_t rows, int32_t columns) {
    for (int32_t row = 0; row < rows; row++, in += columns, out += columns) {
        uint32_t peak = 0;
        for (int32_t i = 0; i < columns; i++) {
            peak = mf_magnitude_bits(in[i]) > peak ? mf_magnitude_bits(in[i]) : peak;
        }
        mf_standardize(in, out, columns, 0.0f, mf_from_bits(peak));
    }
}

MF_INLINE void mf_minmax(const float *in, float *out, int32_t rows, int32_t columns) {
    for (int32_t row = 0; row < rows; row++, in += columns, out += columns) {
        float low = in[0], high = in[0];
        for (int32_t i = 1; i < columns; i++) {
            low = in[i] < low ? in[i] : low;
            high = in[i] > high ? in[i] : high;
        }
        mf_standardize(in, out, columns, low, high - low);
    }
}

/*
 * Writes integers of `element_size` bytes from `low` to `high`. Rows lie a pitch apart. `lines`
 * takes a value to its distance from `low` plus a half, so that truncation rounds it.
 */
MF_INLINE void mf_quantize_rows(const float *restrict in, void *restrict out, int32_t rows,
                                int32_t columns, int32_t in_pitch, int32_t out_pitch,
                                int element_size, const float *restrict lines, int32_t low,
                                int32_t high) {
    const float range = (float)(high - low);
    for (int32_t row = 0; row < rows; row++, in += in_pitch, lines += 2) {
        const float gain = lines[0], offset = lines[1];
        for (int32_t column = 0; column < columns; column++) {
            float steps = mf_product(in[column], gain) + offset;
            if (!MF_USUALLY(mf_bits(steps) <= mf_bits(range))) { /* a sign bit fails this too */
                steps = steps > 0.0f ? range : 0.0f;
            }
            mf_set(out, row * out_pitch + column, element_size, low + (int32_t)steps);
        }
    }
}

#endif
