/*
 * The filters and the quantizer in 32-bit integers, for cores with no FPU. Export scales each
 * signal so that no input can overflow it. Sums on the way may, so they are unsigned and wrap.
 */
#ifndef MF_FIXED_POINT_H
#define MF_FIXED_POINT_H

#include "mf_sample.h"

#define MF_QUARTER (1 << 30) /* as a multiplier */

/* The number multiplier * 2^(shift - 32). */
typedef struct {
    int32_t multiplier, shift;
} mf_coefficient;

/*
 * (b0 d^2 + b1 d + b2) / (d^2 + a1 d + a2), where d = z - 1. b2 and a2 are given 2^`fine_bits`
 * times too large: their products are summed to so many more bits, as poles near z = 1 need.
 */
typedef struct {
    mf_coefficient b0, b1, b2, a1, a2;
    int32_t fine_bits;
} mf_fixed_biquad;

#define MF_MOST_FIXED_BIQUADS 12

typedef struct {
    int32_t fraction_bits; /* of the microvolts that go in */
    int32_t max_jump;      /* in the same form */
    int32_t biquads;
    mf_fixed_biquad biquad[MF_MOST_FIXED_BIQUADS];
} mf_fixed_cascade;

/* a * b / 2^32, within about one. b is less than 2^31 - 2^15. */
MF_INLINE int32_t mf_high_product(int32_t a, int32_t b) {
#if defined(__ARM_ARCH_ISA_THUMB) && __ARM_ARCH_ISA_THUMB == 1 && defined(__thumb__)
    /* A Cortex-M0 has no long multiply. The 1 makes up for what the two shifts drop. */
    const int32_t high = (b + 0x8000) >> 16, low = (int16_t)b;
    return (a >> 16) * high + (((a & 0xFFFF) * high) >> 16) + (((a >> 16) * low) >> 16) + 1;
#else
    return (int32_t)(((int64_t)a * b + 0x80000000) >> 32);
#endif
}

/* Coefficients are known to the compiler, so that these tests cost nothing. */
MF_INLINE uint32_t mf_times(int32_t value, mf_coefficient c) {
    if (c.multiplier == 0) {
        return 0;
    }
    const int power_of_two = c.multiplier == MF_QUARTER;
    const int32_t product = power_of_two ? value : mf_high_product(value, c.multiplier);
    const int32_t shift = power_of_two ? c.shift - 2 : c.shift;
    return shift >= 0 ? (uint32_t)product << shift : (uint32_t)(product >> -shift);
}

/* Each biquad has three words of `state`. The last holds the fine bits of the second. */
MF_INLINE int32_t mf_fixed_cascade_step(const mf_fixed_cascade *cascade, uint32_t *state,
                                        int32_t x) {
    MF_UNROLL(MF_MOST_FIXED_BIQUADS)
    for (int32_t i = 0; i < cascade->biquads; i++, state += 3) {
        const mf_fixed_biquad *c = cascade->biquad + i;
        const int32_t y = (int32_t)(state[0] + mf_times(x, c->b0));
        uint32_t change = mf_times(x, c->b2) - mf_times(y, c->a2);
        state[0] += state[1] + mf_times(x, c->b1) - mf_times(y, c->a1);
        if (c->fine_bits) {
            change += state[2];
            state[2] = change & ((1u << c->fine_bits) - 1);
        }
        state[1] += (uint32_t)((int32_t)change >> c->fine_bits);
        x = y;
    }
    return x;
}

/* Whether the float with these bits is less than 2^30 in fixed point. */
MF_INLINE int mf_fits(uint32_t bits, int32_t fraction_bits) {
    return (int32_t)(bits << 1 >> 24) < 127 + 30 - fraction_bits;
}

/* For a float that fits. */
MF_INLINE int32_t mf_to_fixed(uint32_t bits, int32_t fraction_bits) {
    const int32_t shift = 127 + 31 - fraction_bits - (int32_t)(bits << 1 >> 24);
    const int32_t magnitude = shift < 32 ? (int32_t)((bits << 8 | 0x80000000u) >> shift) : 0;
    return bits >> 31 ? -magnitude : magnitude;
}

/* `mf_first_difference` for the samples that do not fit: missing, or on a huge offset. */
MF_SHARED int32_t mf_wide_difference(float sample, float *held, float max_jump,
                                     int32_t fraction_bits) {
    return mf_to_fixed(mf_bits(mf_first_difference(sample, held, max_jump)), fraction_bits);
}

MF_INLINE int32_t mf_fixed_difference(float sample, float *held, float max_jump,
                                      const mf_fixed_cascade *cascade) {
    const int32_t fraction_bits = cascade->fraction_bits;
    const uint32_t now = mf_bits(sample), last = mf_bits(*held);
    if (!MF_USUALLY(mf_fits(now, fraction_bits) && mf_fits(last, fraction_bits))) {
        return mf_wide_difference(sample, held, max_jump, fraction_bits);
    }
    *held = sample;
    const int32_t difference = mf_to_fixed(now, fraction_bits) - mf_to_fixed(last, fraction_bits);
    return difference > cascade->max_jump || difference < -cascade->max_jump ? 0 : difference;
}

/* As `mf_filter_raw`. */
MF_INLINE void mf_fixed_filter_raw(const float *restrict raw, int32_t *restrict out, int32_t rows,
                                   int32_t columns, int32_t pitch, int32_t decimation,
                                   float *restrict held, float max_jump, uint32_t *restrict state,
                                   const mf_fixed_cascade *cascade) {
    for (int32_t row = 0; row < rows; row++, held++, state += 3 * cascade->biquads) {
        const float *end = raw + (row + 1) * pitch;
        for (int32_t left = columns * decimation; left > 0; left--) {
            const int32_t x = mf_fixed_difference(end[-left], held, max_jump, cascade);
            const int32_t y = mf_fixed_cascade_step(cascade, state, x);
            if ((uint32_t)(left - 1) % (uint32_t)decimation == 0) {
                *out++ = y;
            }
        }
    }
}

/* In place, for the stages that have no fixed-point form. */
MF_INLINE void mf_to_floats(void *values, int32_t count, float unit) {
    for (char *at = values; count > 0; count--, at += sizeof(float)) {
        int32_t fixed;
        memcpy(&fixed, at, sizeof fixed);
        const float value = (float)fixed * unit;
        memcpy(at, &value, sizeof value);
    }
}

/* As `mf_quantize_rows`. A line is a multiplier and an offset, to steps with `fraction_bits`. */
MF_INLINE void mf_fixed_quantize_rows(const int32_t *restrict in, void *restrict out, int32_t rows,
                                      int32_t columns, int32_t in_pitch, int32_t out_pitch,
                                      int element_size, const int32_t *restrict lines, int32_t low,
                                      int32_t high, int32_t fraction_bits) {
    for (int32_t row = 0; row < rows; row++, in += in_pitch, lines += 2) {
        for (int32_t column = 0; column < columns; column++) {
            const int32_t steps =
                (mf_high_product(in[column], lines[0]) + lines[1]) >> fraction_bits;
            mf_set(out, row * out_pitch + column, element_size,
                   low + mf_clamp(steps, 0, high - low));
        }
    }
}

#endif
