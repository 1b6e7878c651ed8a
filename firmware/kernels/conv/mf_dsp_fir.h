/*
 * int8 FIR filters with four multiplications in each SMLAL. With s = MF_FIELD,
 *
 *     (x0 + x1 s) (w1 + w0 s) = x0 w1 + (x0 w0 + x1 w1) s + x1 w0 s^2
 *
 * Summed over a filter's pairs of taps, the middle field is the output at x0, and the low and high
 * fields are halves of the outputs before and after it. The fields stay apart while the sizes of
 * the taps add up to less than 2^13, which the exporter checks. Line and weights are such words.
 */
#ifndef MF_DSP_FIR_H
#define MF_DSP_FIR_H

#include "mf_conv_params.h"
#include "mf_dsp_instructions.h"

/* Adds the products of a filter with the line, from each of three words on. */
MF_INLINE void mf_three_pairs(const mf_conv_params *p, const int32_t *weights, const int32_t *line,
                              uint32_t *low, uint32_t *high) {
    int32_t x0 = line[0], x1 = line[1];
    MF_UNROLL(32)
    for (int32_t k = 0; k < p->depth; k += 2) {
        int32_t w0 = weights[k], w1 = weights[k + 1];
        mf_smlal(low, high, x0, w0);
        mf_smlal(low + 1, high + 1, x1, w0);
        mf_smlal(low, high, x1, w1);
        x0 = line[k + 2];
        x1 = line[k + 3];
        mf_smlal(low + 2, high + 2, x0, w0);
        mf_smlal(low + 1, high + 1, x0, w1);
        mf_smlal(low + 2, high + 2, x1, w1);
    }
}

/* Runs backwards, as each odd output needs the low field of the pair after it. */
MF_INLINE void mf_slide_pairs(const mf_conv_params *p, const int32_t *weights, const int32_t *line,
                              int32_t count, int32_t *sums) {
    const int32_t half = MF_FIELD / 2, mask = MF_FIELD - 1;
    int32_t carry = 0;
    for (int32_t pair = count / 6 * 3; pair >= 0; pair -= 3) {
        /* A half in each of the two lower fields keeps it from borrowing. */
        uint32_t low[3] = {half, half, half}, high[3] = {half >> 11, half >> 11, half >> 11};
        mf_three_pairs(p, weights, line + pair, low, high);
        MF_UNROLL(3)
        for (int32_t j = 2; j >= 0; j--) {
            sums[2 * (pair + j)] = (int32_t)((low[j] >> 21 | high[j] << 11) & mask) - half;
            sums[2 * (pair + j) + 1] = ((int32_t)high[j] >> 10) + carry;
            carry = (int32_t)(low[j] & mask) - half;
        }
    }
}

#endif
