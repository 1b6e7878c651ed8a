/*
 * int8 FIR filters with four multiplications in each SMLAL. With s = 2^21,
 *
 *     (x0 + x1 s) (w1 + w0 s) = x0 w1 + (x0 w0 + x1 w1) s + x1 w0 s^2
 *
 * Summed over a filter's pairs of taps, the middle field is the output at x0, and the low and high
 * fields are halves of the outputs before and after it. The fields stay apart while the sizes of
 * the taps add up to less than 2^13, which the exporter checks. Line and weights are such words.
 */
#ifndef MF_DSP_FIR_H
#define MF_DSP_FIR_H

#include "mf_dsp_instructions.h"
#include "mf_filter.h"

#define MF_FIELD (1 << 21)

MF_INLINE int32_t mf_sample(const mf_filter *f, const int8_t *channel, int32_t at, int32_t size) {
    return at >= 0 && at < size ? channel[at * f->in_channels] : f->zero;
}

/* mf_load_line with two samples in each word: eight at a time, but two by two at the edges. */
MF_INLINE void mf_load_pairs(const mf_filter *f, int32_t *line, const int8_t *channel, int32_t left,
                             int32_t length, int32_t size) {
    int32_t end = left + length, step = f->in_channels;
    for (int32_t at = left; at < end; at += 2) {
        for (int32_t fours = at < 0 ? 0 : (mf_min(end, size) - at) >> 3; fours > 0; fours--) {
            const int8_t *x = channel + at * step;
            MF_UNROLL(4)
            for (int32_t j = 0; j < 4; j++) {
                *line++ = x[2 * j * step] + x[(2 * j + 1) * step] * MF_FIELD;
            }
            at += 8;
        }
        if (at < end) {
            *line++ =
                mf_sample(f, channel, at, size) + mf_sample(f, channel, at + 1, size) * MF_FIELD;
        }
    }
}

/* Adds the products of a filter with the line, from each of three words on. */
MF_INLINE void mf_three_pairs(const mf_filter *f, const int32_t *weights, const int32_t *line,
                              uint32_t *low, uint32_t *high) {
    int32_t x0 = line[0], x1 = line[1];
    MF_UNROLL(32)
    for (int32_t k = 0; k < f->depth; k += 2) {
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
MF_INLINE void mf_slide_pairs(const mf_filter *f, const int32_t *weights, const int32_t *line,
                              int32_t count, int32_t *sums) {
    const int32_t half = MF_FIELD / 2, mask = MF_FIELD - 1;
    int32_t carry = 0;
    for (int32_t pair = count / 6 * 3; pair >= 0; pair -= 3) {
        /* A half in each of the two lower fields keeps it from borrowing. */
        uint32_t low[3] = {half, half, half}, high[3] = {half >> 11, half >> 11, half >> 11};
        mf_three_pairs(f, weights, line + pair, low, high);
        MF_UNROLL(3)
        for (int32_t j = 2; j >= 0; j--) {
            sums[2 * (pair + j)] = (int32_t)((low[j] >> 21 | high[j] << 11) & mask) - half;
            sums[2 * (pair + j) + 1] = ((int32_t)high[j] >> 10) + carry;
            carry = (int32_t)(low[j] & mask) - half;
        }
    }
}

#endif
