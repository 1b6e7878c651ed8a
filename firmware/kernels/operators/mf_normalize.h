/* Log-softmax and unit length along int8 rows of `depth` values. Both may work in place. */
#ifndef MF_NORMALIZE_H
#define MF_NORMALIZE_H

#include "mf_softmax.h"

/* The natural logarithm of x >= 1, from 19 fraction bits to 26, by LiteRT's rational fit. */
MF_SHARED int32_t mf_logarithm(int32_t x) {
    const int32_t root_half = 1518500250, centre = 1805811301; /* 2^-0.5 and 2^-0.25 */
    /* x is r * 2^e with r from 2^-0.5 to 1, and e a multiple of one half. */
    int32_t whole = mf_leading_zeros((uint32_t)x) - 1;
    int32_t half = mf_leading_zeros((uint32_t)mf_multiply_q31(x, root_half)) - 1;
    int32_t r = mf_min(mf_saturating_shift_left(mf_multiply_q31(x << whole, root_half), 1),
                       mf_saturating_shift_left(x, half));
    int32_t exponent = mf_max(45 - 4 * whole, 47 - 4 * half) * (1 << 23);

    int32_t mean = (int32_t)(((uint32_t)r + (uint32_t)centre + 1) >> 1);
    int32_t q = 2 * (r - centre);
    int32_t q2 = mf_multiply_q31(q, q);
    int32_t above = mf_multiply_q31(q, r) + mf_multiply_q31(mf_multiply_q31(q, q2), 117049297);
    int32_t below = mf_multiply_q31(mean, 1057819769 + q + mf_multiply_q31(q2, 127690142)) +
                    mf_multiply_q31(q, 638450708);
    int32_t inverse = mf_reciprocal((uint32_t)below + 0x80000000u);
    int32_t fraction = mf_multiply_q31(mf_shift_right(above, 6), inverse);
    return 2 * (mf_multiply_q31(exponent, 1488522236 /* ln 2 */) + fraction);
}

typedef struct {
    int32_t rows, depth;
    mf_scaling scaling; /* from input steps to 26 fraction bits */
    int32_t reach;      /* the most input steps that those can hold */
    const int32_t *exponentials;
} mf_log_softmax_params;

MF_INLINE void mf_log_softmax(const mf_log_softmax_params *p, const int8_t *input, int8_t *output) {
    for (int32_t row = 0; row < p->rows; row++, input += p->depth, output += p->depth) {
        int32_t greatest = mf_row_maximum(input, p->depth, 1);
        uint32_t sum = mf_exponential_sum(p->exponentials, input, p->depth, greatest);
        int32_t logarithm = mf_logarithm((int32_t)sum);
        for (int32_t i = 0; i < p->depth; i++) {
            int32_t steps = input[i] - greatest;
            /* From -16 down, the output is at its least. */
            int32_t x = steps < -p->reach ? INT32_MIN : mf_scale(steps, p->scaling);
            int32_t y = mf_shift_right(mf_max(x, -(16 << 26)) - logarithm, 22) + INT8_MAX;
            output[i] = (int8_t)mf_clamp(y, INT8_MIN, INT8_MAX);
        }
    }
}

MF_INLINE void mf_unit_length(int32_t rows, int32_t depth, int32_t zero, const int8_t *input,
                              int8_t *output) {
    for (int32_t row = 0; row < rows; row++, input += depth, output += depth) {
        int32_t energy = 0;
        for (int32_t i = 0; i < depth; i++) {
            energy += (input[i] - zero) * (input[i] - zero);
        }
        mf_scaling scaling = mf_reciprocal_root(energy);
        scaling.shift += 7;
        for (int32_t i = 0; i < depth; i++) {
            output[i] = (int8_t)mf_clamp(mf_scale(input[i] - zero, scaling), INT8_MIN, INT8_MAX);
        }
    }
}

#endif
