/*
 * The inner loops of the filters in plain C. mf_dsp.h and mf_helium.h, when included before a
 * kernel, replace some of them by name.
 */
#ifndef MF_PLAIN_H
#define MF_PLAIN_H

#include "mf_filter.h"

/* ---- Moving values ---- */

/* Copies forwards, so `to` may overlap `from` if it comes first. */
MF_INLINE void mf_copy_bytes(void *to, const void *from, int32_t bytes) {
    MF_UNROLL(4)
    for (int32_t i = 0; i < bytes; i++) {
        ((char *)to)[i] = ((const char *)from)[i];
    }
}

MF_INLINE void mf_fill_values(void *to, int32_t width, int32_t value, int32_t count) {
    for (int32_t i = 0; i < count; i++) {
        mf_set(to, i, width, value);
    }
}

/* Puts `count` values that lie `step` apart side by side. */
MF_INLINE void mf_collect(void *to, int32_t to_width, const void *from, int32_t width, int32_t step,
                          int32_t count) {
    int32_t whole = count & ~7;
    for (int32_t i = 0; i < whole; i += 8) {
        const void *block = mf_read_at(from, i * step, width);
        MF_UNROLL(8)
        for (int32_t j = 0; j < 8; j++) {
            mf_set(mf_write_at(to, i, to_width), j, to_width, mf_get(block, j * step, width));
        }
    }
    MF_UNROLL(7)
    for (int32_t j = 0; j < 7; j++) {
        if (j >= (count & 7)) {
            break;
        }
        mf_set(to, whole + j, to_width, mf_get(from, (whole + j) * step, width));
    }
}

/* ---- Convolutions: a patch is the `depth` inputs under one window ---- */

#define MF_DOT_CHANNELS 1 /* the output channels that one mf_dot computes */

/* sums[i] is the product of the weights with the values from i * step on, for whole fours of i. */
MF_INLINE void mf_products(const mf_filter *f, const int8_t *weights, const void *values,
                           int32_t step, int32_t count, int32_t *sums) {
    for (int32_t i = 0; i < count; i += 4) {
        const void *x = mf_read_at(values, i * step, f->width);
        int32_t sum[4] = {0, 0, 0, 0};
        MF_UNROLL(4)
        for (int32_t k = 0; k < f->depth; k++) {
            MF_UNROLL(4)
            for (int32_t j = 0; j < 4; j++) {
                sum[j] += weights[k] * mf_get(x, j * step + k, f->width);
            }
        }
        MF_UNROLL(4)
        for (int32_t j = 0; j < 4; j++) {
            sums[i + j] = sum[j];
        }
    }
}

/* The sums [patch][MF_DOT_CHANNELS] of `count` patches. */
MF_INLINE void mf_dot(const mf_filter *f, const void *weights, const void *patches, int32_t count,
                      int32_t *sums) {
    mf_products(f, weights, patches, f->depth, count, sums);
}

/* The sums of `count` windows that slide along a line. */
MF_INLINE void mf_slide(const mf_filter *f, const void *weights, const void *line, int32_t count,
                        int32_t *sums) {
    mf_products(f, weights, line, f->columns.stride, count, sums);
}

/* Finishes one channel of `count` positions, whose sums lie `step` apart. */
MF_INLINE void mf_finish_run(const mf_filter *f, int32_t index, const int32_t *sums, int32_t step,
                             int32_t count, void *out) {
    const mf_output *o = &f->output;
    mf_channel channel = mf_channel_of(o, index);
    int32_t at = 0;
    for (int32_t blocks = count >> 2; blocks > 0; blocks--) {
        MF_UNROLL(4)
        for (int32_t j = 0; j < 4; j++) {
            mf_finish(o, &channel, sums[j * step], out, at + j * f->out_channels);
        }
        sums += 4 * step;
        at += 4 * f->out_channels;
    }
    for (int32_t j = 0; j < (count & 3); j++) {
        mf_finish(o, &channel, sums[j * step], out, at + j * f->out_channels);
    }
}

/* ---- Depthwise convolutions and pools: lanes are neighbouring channels ---- */

typedef struct {
    int32_t lane[4];
} mf_lanes;

MF_INLINE int32_t mf_lane_count(const mf_filter *f) {
    return mf_min(f->in_channels, 4);
}

MF_INLINE mf_lanes mf_lanes_start(const mf_filter *f) {
    int32_t start = f->reduction == MF_MAX_POOL ? INT16_MIN : 0;
    mf_lanes lanes = {{start, start, start, start}};
    return lanes;
}

/* Takes in one tap. Its four weights are aligned to 8 bytes. */
MF_INLINE mf_lanes mf_lanes_tap(const mf_filter *f, mf_lanes sums, const void *values,
                                const int16_t *weights) {
    MF_UNROLL(4)
    for (int32_t j = 0; j < mf_lane_count(f); j++) {
        int32_t x = mf_get(values, j, f->width), sum = sums.lane[j];
        sums.lane[j] = f->reduction == MF_MAX_POOL       ? mf_max(sum, x)
                       : f->reduction == MF_AVERAGE_POOL ? sum + x
                                                         : sum + (x - f->zero) * weights[j];
    }
    return sums;
}

/*
 * A little over 2^31 / taps, or 0 if that is not exact for every sum. Rounding a product with it
 * divides, and the excess takes halves away from zero.
 */
MF_INLINE int32_t mf_mean_factor(const mf_filter *f, int32_t taps) {
    int32_t most = f->width == 1 ? 2896 : 181; /* taps^2 * the largest value < 2^30 */
    return taps > 1 && taps <= most ? (int32_t)(0x80000000u / (uint32_t)taps) + 1 : 0;
}

/* Finishes the channels from `index` on, into values `step` apart. A window had `taps` inputs. */
MF_INLINE void mf_lanes_finish(const mf_filter *f, mf_lanes sums, int32_t taps, int32_t index,
                               void *out, int32_t step) {
    MF_UNROLL(4)
    for (int32_t j = 0; j < mf_lane_count(f); j++) {
        mf_channel channel = mf_channel_of(&f->output, index + j);
        int32_t sum = sums.lane[j];
        if (f->reduction == MF_AVERAGE_POOL && mf_mean_factor(f, taps)) {
            sum = mf_multiply_high(2 * sum, mf_mean_factor(f, taps), 0);
        } else if (f->reduction == MF_AVERAGE_POOL) {
            sum = (sum + (sum > 0 ? taps / 2 : -(taps / 2))) / taps;
        }
        mf_finish(&f->output, &channel, sum, out, j * step);
    }
}

/* ---- Dense layers ---- */

/* Adds the products of 16 values with int8 weights [4][16] to four sums. */
MF_INLINE void mf_dense_block(int32_t *sums, const void *values, int32_t width,
                              const int8_t *weights) {
    for (int32_t k = 0; k < 16; k++) {
        MF_UNROLL(4)
        for (int32_t j = 0; j < 4; j++) {
            sums[j] += weights[16 * j + k] * mf_get(values, k, width);
        }
    }
}

#endif
