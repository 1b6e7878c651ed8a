/* mf_output.h for four sums at a time. Roundings that have no quick form stay with plain C. */
#ifndef MF_HELIUM_OUTPUT_H
#define MF_HELIUM_OUTPUT_H

#include "mf_plain.h"

#include <arm_mve.h>

MF_INLINE int mf_is_quick(const mf_output *o) {
    return o->rounding == MF_TWICE_QUICK || o->rounding == MF_ONCE_QUICK;
}

MF_INLINE int32x4_t mf_vector_clamp(int32x4_t value, int32_t low, int32_t high) {
    return vminq_s32(vmaxq_s32(value, vdupq_n_s32(low)), vdupq_n_s32(high));
}

/* Clamps scaled sums, and applies the fused operator. */
MF_INLINE int32x4_t mf_vector_activate(const mf_output *o, int32x4_t value) {
    const mf_fused_rescale *r = &o->rescale;
    value = mf_vector_clamp(value, o->low, o->high);
    if (o->table) {
        const void *middle = mf_read_at(o->table, 128, o->width);
        uint32x4_t index =
            vreinterpretq_u32_s32(value); /* Addresses wrap, so it may be negative. */
        return o->width == 1 ? vldrbq_gather_offset_s32(middle, index)
                             : vldrhq_gather_shifted_offset_s32(middle, index);
    }
    if (r->power) {
        int32_t shift = r->factor.shift;
        value = r->power == 2 ? vmulq_s32(value, value) : value;
        value =
            vqrdmulhq_n_s32(shift > 0 ? vshlq_r_s32(value, shift) : value, r->factor.multiplier);
        if (shift < 0) { /* VRSHL rounds halves up, so negative values first lose 1. */
            value = vrshlq_n_s32(r->power == 1 ? vaddq_s32(value, vshrq_n_s32(value, 31)) : value,
                                 shift);
        }
        value = mf_vector_clamp(r->zero ? vaddq_n_s32(value, r->zero) : value, r->low, r->high);
    }
    return value;
}

/* Stores the first `count` of four values, `step` apart. */
MF_INLINE void mf_vector_store(void *out, int32_t width, int32_t step, int32x4_t value,
                               int32_t count) {
    uint32x4_t offsets = {0, step, 2 * step, 3 * step};
    if (count == 4 && step == 1) {
        width == 1 ? vstrbq_s32(out, value) : vstrhq_s32(out, value);
    } else if (count == 4) {
        width == 1 ? vstrbq_scatter_offset_s32(out, offsets, value)
                   : vstrhq_scatter_shifted_offset_s32(out, offsets, value);
    } else {
        width == 1 ? vstrbq_scatter_offset_p_s32(out, offsets, value, vctp32q(count))
                   : vstrhq_scatter_shifted_offset_p_s32(out, offsets, value, vctp32q(count));
    }
}

/* mf_scale_sum for four sums of one channel. */
MF_INLINE int32x4_t mf_scale_run(const mf_output *o, const mf_channel *c, const int32_t *sums) {
    int32x4_t value = vaddq_n_s32(vldrwq_s32(sums), (int32_t)c->bias);
    int32x4_t multiplier = vdupq_n_s32(c->multiplier), shift = vdupq_n_s32(-c->shift);
    if (o->rounding == MF_ONCE_QUICK) {
        return vrshlq_s32(vmulhq_s32(value, multiplier), shift);
    }
    int32x4_t sign = vshrq_n_s32(value, 31);
    value = vqrdmlashq_n_s32(value, multiplier, c->offset);
    return vshlq_s32(o->low < o->zero ? vaddq_s32(value, sign) : value, shift);
}

MF_INLINE void mf_helium_finish_run(const mf_filter *f, int32_t index, const int32_t *sums,
                                    int32_t step, int32_t count, void *out) {
    const mf_output *o = &f->output;
    if (!mf_is_quick(o)) {
        mf_finish_run(f, index, sums, step, count, out);
        return;
    }
    mf_channel c = mf_channel_of(o, index);
    for (int32_t blocks = count >> 2; blocks > 0; blocks--, sums += 4) {
        int32x4_t value = mf_vector_activate(o, mf_scale_run(o, &c, sums));
        mf_vector_store(out, o->width, f->out_channels, value, 4);
        out = mf_write_at(out, 4 * f->out_channels, o->width);
    }
    if (count & 3) {
        int32x4_t value = mf_vector_activate(o, mf_scale_run(o, &c, sums));
        mf_vector_store(out, o->width, f->out_channels, value, count & 3);
    }
}

/* The factors of row `row` for four channels from `index` on. */
MF_INLINE int32x4_t mf_vector_factors(const mf_output *o, int32_t row, int32_t index) {
    return o->factor_count == 1 ? vdupq_n_s32(o->factors[row])
                                : vldrwq_s32(o->factors + row * o->factor_count + index);
}

/* mf_scale_sum for one sum of each of four channels. */
MF_INLINE int32x4_t mf_scale_lanes(const mf_output *o, int32_t index, int32x4_t sums) {
    int32x4_t value = vaddq_s32(sums, vldrwq_s32(o->bias + index));
    int32x4_t multiplier = mf_vector_factors(o, 0, index);
    int32x4_t shift = vnegq_s32(mf_vector_factors(o, 1, index));
    if (o->rounding == MF_ONCE_QUICK) {
        return vrshlq_s32(vmulhq_s32(value, multiplier), shift);
    }
    int32x4_t sign = vshrq_n_s32(value, 31);
    value = vaddq_s32(vqrdmulhq_s32(value, multiplier), mf_vector_factors(o, 2, index));
    return vshlq_s32(o->low < o->zero ? vaddq_s32(value, sign) : value, shift);
}

MF_INLINE void mf_helium_lanes_finish(const mf_filter *f, int32x4_t sums, int32_t taps,
                                      int32_t index, void *out, int32_t step) {
    const mf_output *o = &f->output;
    if (mf_lane_count(f) == 4 && mf_is_quick(o)) {
        sums = mf_scale_lanes(o, index, sums);
    } else if (f->reduction == MF_AVERAGE_POOL && mf_mean_factor(f, taps)) {
        sums = vqrdmulhq_n_s32(sums, mf_mean_factor(f, taps));
    } else if (f->reduction != MF_MAX_POOL) {
        mf_lanes lanes;
        vstrwq_s32(lanes.lane, sums);
        mf_lanes_finish(f, lanes, taps, index, out, step);
        return;
    }
    mf_vector_store(out, o->width, step, mf_vector_activate(o, sums), mf_lane_count(f));
}

#endif
