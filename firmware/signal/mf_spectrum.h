/* The STFT and the CWT: magnitudes of a bank of complex FIR filters over a window. */
#ifndef MF_SPECTRUM_H
#define MF_SPECTRUM_H

#include "mf_real.h"

typedef struct {
    const float *taps;     /* each frequency's in turn, as pairs of real and imaginary parts */
    const int32_t *counts; /* of each frequency's taps */
    const int32_t *starts; /* the sample under each frequency's first tap, in column 0 */
    int32_t frequencies, step;
} mf_spectrum_bank;

#define MF_SPECTRA_AT_ONCE 4 /* rows, which share each load of a tap */

/* One filter at one place, on a few rows of `samples`. Their results lie `pitch` apart. */
MF_INLINE void mf_magnitudes(const float *restrict in, float *restrict out, int32_t rows,
                             int32_t samples, int32_t pitch, const float *taps, int32_t count) {
    float real[MF_SPECTRA_AT_ONCE] = {0}, imaginary[MF_SPECTRA_AT_ONCE] = {0};
    for (; count > 0; count--, in++, taps += 2) {
        MF_UNROLL(MF_SPECTRA_AT_ONCE)
        for (int32_t row = 0; row < rows; row++) {
            real[row] += mf_product(taps[0], in[row * samples]);
            imaginary[row] += mf_product(taps[1], in[row * samples]);
        }
    }
    MF_UNROLL(MF_SPECTRA_AT_ONCE)
    for (int32_t row = 0; row < rows; row++) {
        out[row * pitch] = mf_sqrt(real[row] * real[row] + imaginary[row] * imaginary[row]);
    }
}

/*
 * From (rows, samples), with zeros outside, to (rows, frequencies, columns). The first of these
 * columns lies `offset` samples after the bank's column 0. Not in place.
 */
MF_INLINE void mf_spectrum(const float *restrict in, float *restrict out, int32_t rows,
                           int32_t samples, const mf_spectrum_bank *bank, int32_t offset,
                           int32_t columns) {
    const int32_t rest = rows % MF_SPECTRA_AT_ONCE, most = rows - rest;
    const int32_t pitch = bank->frequencies * columns;
    const float *taps = bank->taps;
    for (int32_t frequency = 0; frequency < bank->frequencies; frequency++) {
        for (int32_t column = 0; column < columns; column++, out++) {
            const int32_t start = bank->starts[frequency] + offset + column * bank->step;
            const int32_t outside = mf_clamp(-start, 0, bank->counts[frequency]);
            const int32_t count = mf_min(bank->counts[frequency], samples - start) - outside;
            const float *from = in + mf_clamp(start, 0, samples), *used = taps + 2 * outside;
            for (int32_t row = 0; row < most; row += MF_SPECTRA_AT_ONCE) {
                mf_magnitudes(from + row * samples, out + row * pitch, MF_SPECTRA_AT_ONCE, samples,
                              pitch, used, count);
            }
            if (rest) {
                mf_magnitudes(from + most * samples, out + most * pitch, rest, samples, pitch, used,
                              count);
            }
        }
        taps += 2 * bank->counts[frequency];
    }
}

#endif
