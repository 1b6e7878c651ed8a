/* Transposed convolution and bilinear resizing of images with their channels last. */
#ifndef MF_UPSAMPLE_H
#define MF_UPSAMPLE_H

#include "mf_fixed.h"
#include "mf_walk.h"

typedef struct {
    int32_t batches, input_channels, output_channels;
    mf_window rows, columns; /* windows over the output, one for each input position */
    int32_t input_zero, output_zero;
    int32_t limits[2];
    const int8_t *weights; /* output channel, row, column, input channel */
    const int64_t *biases;
    const int32_t *scalings; /* multiplier and shift of each output channel */
} mf_transpose_conv_params;

/* Sums over the inputs whose windows cover output (y, x). */
MF_INLINE int64_t mf_transposed_sum(const mf_transpose_conv_params *p, int element_size,
                                    const void *image, const int8_t *kernel, int32_t y, int32_t x) {
    const mf_window rows = p->rows, columns = p->columns;
    int64_t sum = 0;
    y += rows.padding;
    x += columns.padding;
    for (int32_t i = y % rows.stride; i < rows.taps && i <= y; i += rows.stride) {
        for (int32_t j = x % columns.stride; j < columns.taps && j <= x; j += columns.stride) {
            int32_t row = (y - i) / rows.stride, column = (x - j) / columns.stride;
            if (row >= rows.count || column >= columns.count) {
                continue;
            }
            int32_t pixel = (row * columns.count + column) * p->input_channels;
            const int8_t *weights = kernel + (i * columns.taps + j) * p->input_channels;
            for (int32_t c = 0; c < p->input_channels; c++) {
                sum += (mf_get(image, pixel + c, element_size) - p->input_zero) * weights[c];
            }
        }
    }
    return sum;
}

MF_INLINE void mf_transpose_conv(const mf_transpose_conv_params *p, int element_size,
                                 const void *input, void *output) {
    const int32_t image_bytes = p->rows.count * p->columns.count * p->input_channels * element_size;
    const int32_t kernel_size = p->rows.taps * p->columns.taps * p->input_channels;
    int32_t index = 0;
    for (int32_t line = 0; line < p->batches * p->rows.size; line++) {
        const char *image = (const char *)input + line / p->rows.size * image_bytes;
        for (int32_t x = 0; x < p->columns.size; x++) {
            for (int32_t c = 0; c < p->output_channels; c++) {
                const int8_t *kernel = p->weights + c * kernel_size;
                const int32_t *scaling = p->scalings + 2 * c;
                int64_t sum =
                    mf_transposed_sum(p, element_size, image, kernel, line % p->rows.size, x);
                sum += p->biases[c];
                int32_t y = element_size == 1 ? mf_requantize((int32_t)sum, scaling[0], scaling[1])
                                              : mf_requantize_int64(sum, scaling[0], scaling[1]);
                y = mf_clamp(y + p->output_zero, p->limits[0], p->limits[1]);
                mf_set(output, index++, element_size, y);
            }
        }
    }
}

/* `rows` and `columns` have, per position, two neighbours' offsets and the second's 1024ths. */
typedef struct {
    int32_t batches, input_size, height, width, channels;
    const int32_t *rows, *columns;
} mf_bilinear_params;

MF_INLINE int32_t mf_blend(const void *input, int32_t start, const int32_t *column,
                           int element_size) {
    return mf_get(input, start + column[0], element_size) * (1024 - column[2]) +
           mf_get(input, start + column[1], element_size) * column[2];
}

MF_INLINE void mf_bilinear(const mf_bilinear_params *p, int element_size, const void *input,
                           void *output) {
    int32_t index = 0;
    for (int32_t line = 0; line < p->batches * p->height; line++) {
        const int32_t *row = p->rows + 3 * (line % p->height);
        for (const int32_t *column = p->columns; column < p->columns + 3 * p->width; column += 3) {
            for (int32_t c = 0; c < p->channels; c++) {
                int32_t start = line / p->height * p->input_size + c;
                int64_t upper = mf_blend(input, start + row[0], column, element_size);
                int64_t lower = mf_blend(input, start + row[1], column, element_size);
                int64_t sum = upper * (1024 - row[2]) + lower * row[2];
                mf_set(output, index++, element_size,
                       (int32_t)((sum + (1 << 19) - (sum < 0)) >> 20));
            }
        }
    }
}

#endif
