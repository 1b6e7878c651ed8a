/* mf_output.h for four sums at a time. Roundings that need 64 bits stay scalar. */
#ifndef MF_HELIUM_OUTPUT_H
#define MF_HELIUM_OUTPUT_H

#include "mf_scalar.h"
#include "mf_vector.h"

typedef int32x4_t mf_lanes;

MF_INLINE int mf_has_vector_rounding(const mf_output *o) {
    return o->rounding == MF_TWICE || o->rounding == MF_TWICE_QUICK || o->rounding == MF_ONCE_QUICK;
}

/* Clamps scaled sums, and applies the fused operators. */
MF_INLINE int32x4_t mf_vector_activate(const mf_output *o, int32x4_t value) {
    const mf_fused_rescale *r = &o->rescale;
    value = mf_vector_clamp(value, o->low, o->high);
    if (r->power) {
        value =
            mf_vector_rescale(r->power == 2 ? vmulq_s32(value, value) : value, r->scaling, r->zero);
        value = mf_vector_clamp(value, r->low, r->high);
    }
    if (o->table) {
        const void *middle = mf_read_at(o->table, 128, o->element_size);
        /* Addresses wrap around, so an offset may be negative. */
        uint32x4_t index = vreinterpretq_u32_s32(value);
        return o->element_size == 1 ? vldrbq_gather_offset_s32(middle, index)
                                    : vldrhq_gather_shifted_offset_s32(middle, index);
    }
    return value;
}

/* Stores the first `count` of four values, `step` apart. */
MF_INLINE void mf_vector_store(void *out, int32_t element_size, int32_t step, int32x4_t value,
                               int32_t count) {
    uint32x4_t offsets = {0, step, 2 * step, 3 * step};
    if (count == 4 && step == 1) {
        element_size == 1 ? vstrbq_s32(out, value) : vstrhq_s32(out, value);
    } else if (count == 4) {
        element_size == 1 ? vstrbq_scatter_offset_s32(out, offsets, value)
                          : vstrhq_scatter_shifted_offset_s32(out, offsets, value);
    } else {
        element_size == 1
            ? vstrbq_scatter_offset_p_s32(out, offsets, value, vctp32q(count))
            : vstrhq_scatter_shifted_offset_p_s32(out, offsets, value, vctp32q(count));
    }
}

/* mf_scale_sum for four sums. */
MF_INLINE int32x4_t mf_vector_scale(const mf_output *o, int32x4_t sums, int32x4_t bias,
                                    int32x4_t multiplier, int32x4_t shift) {
    int32x4_t value = vaddq_s32(sums, o->rounding == MF_TWICE_QUICK ? vshrq_n_s32(bias, 1) : bias);
    if (o->rounding == MF_TWICE) {
        return mf_vector_requantize(value, multiplier, shift, o->zero);
    }
    if (o->rounding == MF_ONCE_QUICK) {
        value = vmulhq_s32(value, multiplier);
    } else {
        value = vqrdmulhq_s32(value, multiplier);
        value = o->low < o->zero ? vaddq_s32(value, vshrq_n_s32(value, 31)) : value;
    }
    value = vrshlq_s32(value, vnegq_s32(shift));
    return o->zero ? vaddq_n_s32(value, o->zero) : value;
}

/* Finishes the first `count` of four positions of one channel. */
MF_INLINE void mf_finish_four(const mf_conv_params *p, const mf_channel *c, const int32_t *sums,
                              int32_t count, void *out) {
    const mf_output *o = &p->output;
    int32x4_t value = mf_vector_scale(o, vldrwq_s32(sums), vdupq_n_s32((int32_t)c->bias),
                                      vdupq_n_s32(c->multiplier), vdupq_n_s32(c->shift));
    mf_vector_store(out, o->element_size, p->out_channels, mf_vector_activate(o, value), count);
}

MF_INLINE void mf_finish_run(const mf_conv_params *p, int32_t index, const int32_t *sums,
                             int32_t count, void *out) {
    const mf_output *o = &p->output;
    if (!mf_has_vector_rounding(o)) {
        mf_scalar_finish_run(p, index, sums, count, out);
        return;
    }
    mf_channel c = mf_channel_of(o, index);
    for (int32_t blocks = count >> 2; blocks > 0; blocks--) {
        mf_finish_four(p, &c, sums, 4, out);
        sums += 4;
        MF_HERE(sums); /* or GCC works each address out anew */
        out = mf_write_at(out, 4 * p->out_channels, o->element_size);
    }
    if (count & 3) {
        mf_finish_four(p, &c, sums, count & 3, out);
    }
}

/* Row 0 (multipliers) or 1 (shifts) for four channels from `index` on. */
MF_INLINE int32x4_t mf_vector_multipliers(const mf_output *o, int32_t row, int32_t index) {
    return o->multiplier_count == 1
               ? vdupq_n_s32(o->multipliers[row])
               : vldrwq_s32(o->multipliers + row * o->multiplier_count + index);
}

MF_INLINE void mf_lanes_finish(const mf_conv_params *p, mf_lanes sums, int32_t taps, int32_t index,
                               void *out, int32_t step) {
    const mf_output *o = &p->output;
    if (mf_lane_count(p) == 4 && mf_has_vector_rounding(o)) {
        sums =
            mf_vector_scale(o, sums, vldrwq_s32(o->bias + index),
                            mf_vector_multipliers(o, 0, index), mf_vector_multipliers(o, 1, index));
    } else if (p->reduction == MF_AVERAGE_POOL && mf_mean_multiplier(p, taps)) {
        sums = vqrdmulhq_n_s32(sums, mf_mean_multiplier(p, taps));
    } else if (p->reduction != MF_MAX_POOL) {
        mf_scalar_lanes lanes;
        vstrwq_s32(lanes.lane, sums);
        mf_scalar_lanes_finish(p, lanes, taps, index, out, step);
        return;
    }
    mf_vector_store(out, o->element_size, step, mf_vector_activate(o, sums), mf_lane_count(p));
}

#endif
