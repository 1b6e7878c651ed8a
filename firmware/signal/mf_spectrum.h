/* The STFT and the CWT: magnitudes of a bank of complex FIR filters over a window. */
#ifndef MF_SPECTRUM_H
#define MF_SPECTRUM_H

#include "mf_real.h"

typedef struct {
    const float *taps;     /* each frequency's in turn, as pairs of real and imaginary parts */
    const int32_t *counts; /* of each frequency's taps */
    const int32_t *starts; /* the sample under each frequency's first tap, in column 0 */
    int32_t frequencies, columns, step;
} mf_spectrum_bank;

/* From (rows, samples), with zeros outside, to (rows, frequencies, columns). Not in place. */
MF_INLINE void mf_spectrum(const float *restrict in, float *restrict out, int32_t rows,
                           int32_t samples, const mf_spectrum_bank *bank) {
    for (int32_t row = 0; row < rows; row++, in += samples) {
        const float *taps = bank->taps;
        for (int32_t frequency = 0; frequency < bank->frequencies; frequency++) {
            const int32_t count = bank->counts[frequency];
            for (int32_t column = 0; column < bank->columns; column++) {
                const int32_t start = bank->starts[frequency] + column * bank->step;
                const int32_t end = mf_min(count, samples - start);
                float real = 0.0f, imaginary = 0.0f;
                MF_UNROLL(8)
                for (int32_t tap = mf_max(0, -start); tap < end; tap++) {
                    real += taps[2 * tap] * in[start + tap];
                    imaginary += taps[2 * tap + 1] * in[start + tap];
                }
                *out++ = mf_sqrt(real * real + imaginary * imaginary);
            }
            taps += 2 * count;
        }
    }
}

#endif
