/* Loops over one value at a time, for whatever an instruction set does no faster. */
#ifndef MF_SCALAR_H
#define MF_SCALAR_H

#include "mf_conv_params.h"

MF_INLINE void mf_scalar_copy_bytes(void *to, const void *from, int32_t bytes) {
    MF_UNROLL(4)
    for (int32_t i = 0; i < bytes; i++) {
        ((char *)to)[i] = ((const char *)from)[i];
    }
}

MF_INLINE void mf_scalar_fill_values(void *to, int32_t element_size, int32_t value, int32_t count) {
    for (int32_t i = 0; i < count; i++) {
        mf_set(to, i, element_size, value);
    }
}

MF_INLINE void mf_scalar_collect(void *to, int32_t to_element_size, const void *from,
                                 int32_t element_size, int32_t step, int32_t count) {
    int32_t whole = count & ~7;
    for (int32_t i = 0; i < whole; i += 8) {
        const void *block = mf_read_at(from, i * step, element_size);
        MF_UNROLL(8)
        for (int32_t j = 0; j < 8; j++) {
            mf_set(mf_write_at(to, i, to_element_size), j, to_element_size,
                   mf_get(block, j * step, element_size));
        }
    }
    MF_UNROLL(7)
    for (int32_t j = 0; j < 7; j++) {
        if (j >= (count & 7)) {
            break;
        }
        mf_set(to, whole + j, to_element_size, mf_get(from, (whole + j) * step, element_size));
    }
}

MF_INLINE void mf_scalar_finish_run(const mf_conv_params *p, int32_t index, const int32_t *sums,
                                    int32_t count, void *out) {
    const mf_output *o = &p->output;
    mf_channel channel = mf_channel_of(o, index);
    int32_t at = 0;
    for (int32_t blocks = count >> 2; blocks > 0; blocks--) {
        MF_UNROLL(4)
        for (int32_t j = 0; j < 4; j++) {
            mf_finish(o, &channel, sums[j], out, at + j * p->out_channels);
        }
        sums += 4;
        at += 4 * p->out_channels;
    }
    for (int32_t j = 0; j < (count & 3); j++) {
        mf_finish(o, &channel, sums[j], out, at + j * p->out_channels);
    }
}

typedef struct {
    int32_t lane[4];
} mf_scalar_lanes;

MF_INLINE int32_t mf_lane_count(const mf_conv_params *p) {
    return mf_min(p->in_channels, 4);
}

MF_INLINE mf_scalar_lanes mf_scalar_lanes_start(const mf_conv_params *p) {
    int32_t start = p->reduction == MF_MAX_POOL ? INT16_MIN : 0;
    mf_scalar_lanes lanes = {{start, start, start, start}};
    return lanes;
}

MF_INLINE mf_scalar_lanes mf_scalar_lanes_tap(const mf_conv_params *p, mf_scalar_lanes sums,
                                              const void *values, const int16_t *weights,
                                              int32_t zero) {
    MF_UNROLL(4)
    for (int32_t j = 0; j < mf_lane_count(p); j++) {
        int32_t x = mf_get(values, j, p->element_size), sum = sums.lane[j];
        sums.lane[j] = p->reduction == MF_MAX_POOL       ? mf_max(sum, x)
                       : p->reduction == MF_AVERAGE_POOL ? sum + x
                                                         : sum + (x - zero) * weights[j];
    }
    return sums;
}

/*
 * A little over 2^31 / taps, or 0 if that is not exact for every sum. Rounding a product with it
 * divides, and the excess takes halves away from zero.
 */
MF_INLINE int32_t mf_mean_multiplier(const mf_conv_params *p, int32_t taps) {
    int32_t most = p->element_size == 1 ? 2896 : 181; /* taps^2 * the largest value < 2^30 */
    return taps > 1 && taps <= most ? (int32_t)(0x80000000u / (uint32_t)taps) + 1 : 0;
}

MF_INLINE void mf_scalar_lanes_finish(const mf_conv_params *p, mf_scalar_lanes sums, int32_t taps,
                                      int32_t index, void *out, int32_t step) {
    MF_UNROLL(4)
    for (int32_t j = 0; j < mf_lane_count(p); j++) {
        mf_channel channel = mf_channel_of(&p->output, index + j);
        int32_t sum = sums.lane[j];
        if (p->reduction == MF_AVERAGE_POOL && mf_mean_multiplier(p, taps)) {
            sum = mf_multiply_high(2 * sum, mf_mean_multiplier(p, taps), 0);
        } else if (p->reduction == MF_AVERAGE_POOL) {
            sum = (sum + (sum > 0 ? taps / 2 : -(taps / 2))) / taps;
        }
        mf_finish(&p->output, &channel, sum, out, j * step);
    }
}

#endif
