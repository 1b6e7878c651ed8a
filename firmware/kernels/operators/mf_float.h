/* Floats at the two ends of a model, and in its islands. No maths library is needed. */
#ifndef MF_FLOAT_H
#define MF_FLOAT_H

#include <float.h>

#include "mf_walk.h"

/* Rounds halves away from zero and saturates. NaN gives `low`. */
MF_INLINE void mf_quantize(int32_t count, float scale, int32_t zero, int32_t low, int32_t high,
                           int element_size, const float *input, void *output) {
    for (int32_t i = 0; i < count; i++) {
        float steps = input[i] / scale;
        int32_t doubled = steps > 1e5f ? 200000 : steps >= -1e5f ? (int32_t)(2 * steps) : -200000;
        mf_set(output, i, element_size, mf_clamp(doubled - doubled / 2 + zero, low, high));
    }
}

MF_INLINE void mf_dequantize(int32_t count, float scale, int32_t zero, int element_size,
                             const void *input, float *output) {
    for (int32_t i = 0; i < count; i++) {
        output[i] = scale * (float)(mf_get(input, i, element_size) - zero);
    }
}

MF_INLINE float mf_float_clamp(float value, float low, float high) {
    return value < low ? low : value > high ? high : value;
}

/* `symbol` is one of + - * /, or > for the greater and < for the lesser. */
MF_INLINE void mf_float_binary(const mf_walk *walk, char symbol, float low, float high,
                               const float *first, const float *second, float *output) {
    MF_WALK(*walk, i, j) {
        float a = first[i], b = second[j];
        float y = symbol == '+'   ? a + b
                  : symbol == '-' ? a - b
                  : symbol == '*' ? a * b
                  : symbol == '/' ? a / b
                  : symbol == '>' ? (a > b ? a : b)
                                  : (a < b ? a : b);
        *output++ = mf_float_clamp(y, low, high);
    }
}

MF_INLINE void mf_float_sum(int32_t rows, int32_t depth, const float *input, float *output) {
    for (int32_t row = 0; row < rows; row++) {
        float sum = 0.0f;
        for (int32_t i = 0; i < depth; i++) {
            sum += *input++;
        }
        output[row] = sum;
    }
}

typedef struct {
    int32_t batches, channels;
    mf_window rows, columns;
    float limits[2];
} mf_float_pool_params;

/* The mean or the greatest of each window. With `codes`, `values` is a table of their meanings. */
MF_INLINE void mf_float_pool(const mf_float_pool_params *p, int is_mean, const float *values,
                             const int8_t *codes, float *output) {
    const mf_window rows = p->rows, columns = p->columns;
    for (int32_t line = 0; line < p->batches * rows.count; line++) {
        int32_t top = line % rows.count * rows.stride - rows.padding;
        int32_t bottom = mf_min(top + rows.taps, rows.size);
        for (int32_t k = 0; k < columns.count * p->channels; k++) {
            int32_t left = k / p->channels * columns.stride - columns.padding;
            int32_t right = mf_min(left + columns.taps, columns.size);
            float result = is_mean ? 0.0f : -FLT_MAX;
            int32_t count = 0;
            for (int32_t y = mf_max(top, 0); y < bottom; y++) {
                int32_t start = (line / rows.count * rows.size + y) * columns.size;
                for (int32_t x = mf_max(left, 0); x < right; x++, count++) {
                    int32_t index = (start + x) * p->channels + k % p->channels;
                    float value = values[codes ? codes[index] + 128 : index];
                    result = is_mean ? result + value : value > result ? value : result;
                }
            }
            result = is_mean ? result / (float)count : result;
            *output++ = mf_float_clamp(result, p->limits[0], p->limits[1]);
        }
    }
}

#endif
