/* Softmax along rows of `depth` values. It may work in place if both types are the same. */
#ifndef MF_SOFTMAX_H
#define MF_SOFTMAX_H

#include "mf_newton.h"
#include "mf_unary.h"

MF_INLINE int32_t mf_row_maximum(const void *row, int32_t depth, int element_size) {
    int32_t greatest = INT32_MIN;
    for (int32_t i = 0; i < depth; i++) {
        greatest = mf_max(greatest, mf_get(row, i, element_size));
    }
    return greatest;
}

/* With 19 fraction bits. `exponentials[d]` is 2^31 * exp of a value d steps below the greatest. */
MF_INLINE uint32_t mf_exponential_sum(const int32_t *exponentials, const int8_t *row, int32_t depth,
                                      int32_t greatest) {
    uint32_t sum = 0;
    for (int32_t i = 0; i < depth; i++) {
        sum += (uint32_t)mf_shift_right(exponentials[greatest - row[i]], 12);
    }
    return sum;
}

MF_INLINE void mf_softmax_int8(const int32_t *exponentials, int32_t rows, int32_t depth,
                               int element_size, const int8_t *input, void *output) {
    const int32_t half_range = element_size == 1 ? 128 : 32768;
    for (int32_t start = 0; start < rows * depth; start += depth) {
        const int8_t *row = input + start;
        int32_t greatest = mf_row_maximum(row, depth, 1);
        uint32_t sum = mf_exponential_sum(exponentials, row, depth, greatest);
        int32_t zeros = mf_leading_zeros(sum);
        int32_t inverse = mf_reciprocal(sum << zeros);
        int32_t shift = 43 - zeros - 8 * element_size;
        for (int32_t i = 0; i < depth; i++) {
            int32_t share = mf_multiply_q31(inverse, exponentials[greatest - row[i]]);
            int32_t y = shift > 31 ? 0 : mf_shift_right(share, shift);
            mf_set(output, start + i, element_size, mf_min(y - half_range, half_range - 1));
        }
    }
}

/* The knots are those of exp on -10..0 and of 1 / (1 + x) on 0..1, both with 15 fraction bits. */
typedef struct {
    int32_t rows, depth;
    mf_scaling scaling;
    const int16_t *exponential, *reciprocal;
} mf_softmax_params;

MF_INLINE void mf_softmax_int16(const mf_softmax_params *p, const int16_t *input, int16_t *output) {
    for (int32_t row = 0; row < p->rows; row++, input += p->depth, output += p->depth) {
        int32_t greatest = mf_row_maximum(input, p->depth, 2);
        int32_t sum = 0;
        for (int32_t i = 0; i < p->depth; i++) {
            int32_t x = mf_scale(input[i] - greatest, p->scaling) + INT16_MAX;
            output[i] = (int16_t)mf_interpolate(p->exponential, mf_clamp(x, INT16_MIN, INT16_MAX));
            sum += output[i];
        }
        int32_t zeros = mf_leading_zeros((uint32_t)sum);
        int32_t fraction = (int32_t)((((uint32_t)sum << (zeros - 1)) + (1u << 13)) >> 14) - 0x18000;
        int32_t inverse = mf_interpolate(p->reciprocal, mf_clamp(fraction, INT16_MIN, INT16_MAX));
        for (int32_t i = 0; i < p->depth; i++) {
            int32_t y = (((output[i] * inverse) >> (30 - zeros)) + 1) >> 1;
            output[i] = (int16_t)mf_clamp(y, 0, INT16_MAX);
        }
    }
}

#endif
