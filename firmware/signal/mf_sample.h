/* Stages with a memory, which take one sample of every row at a time. */
#ifndef MF_SAMPLE_H
#define MF_SAMPLE_H

#include "mf_real.h"

/*
 * Gives each channel's difference from its last sample, which `held` keeps (NaN at first). A
 * missing sample and an impossible jump are differences of zero.
 *
 * Differences are small and nearly exact even on an offset of 100 mV, which would leave single
 * precision few bits for the EEG. The high-pass that follows lacks one zero at 0 Hz, and so sums
 * them again.
 */
MF_INLINE void mf_first_difference(const float *in, float *out, int32_t rows, float *held,
                                   float max_jump) {
    MF_UNROLL(2)
    for (int32_t row = 0; row < rows; row++) {
        const float sample = in[row], difference = sample - held[row];
        if (mf_magnitude_bits(difference) <= mf_bits(max_jump)) {
            out[row] = difference;
            held[row] = sample;
        } else {
            out[row] = 0.0f;
            if (mf_magnitude_bits(sample) < MF_INFINITY_BITS) {
                held[row] = sample;
            }
        }
    }
}

/*
 * Biquads in the operator d = z - 1: (b0 d^2 + b1 d + b2) / (d^2 + a1 d + a2). Poles
 * near z = 1 then have small coefficients, which single precision holds to its full 24 bits.
 * `coefficients` is (biquads, 5) and `state` (rows, biquads, 2).
 */
MF_INLINE void mf_biquads(float *restrict values, int32_t rows, float *restrict state,
                          const float *restrict coefficients, int32_t biquads) {
    MF_UNROLL(2)
    for (int32_t row = 0; row < rows; row++) {
        float x = values[row];
        MF_UNROLL(6)
        for (int32_t biquad = 0; biquad < biquads; biquad++, state += 2) {
            const float *c = coefficients + 5 * biquad;
            /* Each line adds onto its first term, which makes every product one fused instruction.
             */
            const float sum = state[0] + state[1], y = state[0] + c[0] * x;
            state[0] = sum + c[1] * x - c[3] * y;
            state[1] = state[1] + c[2] * x - c[4] * y;
            x = y;
        }
        values[row] = x;
    }
}

#endif
