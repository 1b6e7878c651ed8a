/* From a layer's sum to its stored value: bias, scaling, clamp and fused operators. */
#ifndef MF_OUTPUT_H
#define MF_OUTPUT_H

#include "mf_fixed.h"

/*
 * LiteRT rounds in three ways. A QUICK form gives the same values with 32-bit arithmetic, and is
 * chosen where no sum that the weights can give overflows it.
 */
typedef enum {
    MF_UNSCALED,    /* pools */
    MF_TWICE,       /* convolutions with an int32 bias */
    MF_TWICE_QUICK, /* the same: bias doubled, and the second half and zero point in `offset` */
    MF_ONCE,        /* convolutions with an int64 bias */
    MF_ONCE_QUICK,  /* the same, and other layers for which it is shown to be exact */
    MF_DOUBLE       /* dense layers, which LiteRT scales in double precision */
} mf_rounding;

/* A fused QUANTIZE (power 1) or MUL of a tensor by itself (power 2) of int16 values. */
typedef struct {
    int32_t power;
    mf_scaling scaling;
    int32_t zero, low, high;
} mf_fused_rescale;

typedef struct {
    mf_rounding rounding;
    int32_t zero, low, high;
    int32_t sum_shift;         /* Sums come times 2 to this power. */
    const int32_t *bias;       /* per channel, unless the sums start at it; or */
    const int64_t *bias_int64; /* where sums need more than 32 bits */
    const int32_t
        *multipliers;         /* rows of them, shifts and offsets; or none, if among the weights */
    int32_t multiplier_count; /* the length of a row: 1 if all channels share one */
    const uint64_t *scales;   /* for MF_DOUBLE, the bits of each scale as a double */
    mf_fused_rescale rescale;
    const void *table;    /* then a fused function of int8 values, indexed by value + 128 */
    int32_t element_size; /* bytes in a stored value */
} mf_output;

/* The constants of one output channel. */
typedef struct {
    int64_t bias;
    int32_t multiplier, shift, offset;
    const uint64_t *scale;
} mf_channel;

MF_INLINE mf_channel mf_channel_of(const mf_output *o, int32_t index) {
    mf_channel channel = {0, 0, 0, 0, NULL};
    if (o->rounding != MF_UNSCALED) {
        int32_t own = o->multiplier_count == 1 ? 0 : index;
        channel.bias = o->bias ? o->bias[index] : o->bias_int64 ? o->bias_int64[index] : 0;
        if (o->multipliers) {
            channel.multiplier = o->multipliers[own];
            channel.shift = o->multipliers[own + o->multiplier_count];
            channel.offset = o->multipliers[own + 2 * o->multiplier_count];
        }
        channel.scale = o->scales ? o->scales + own : NULL;
    }
    return channel;
}

/* round(sum * scale) as LiteRT computes it, limited to a range that every output clamps. */
MF_SHARED int32_t mf_scale_double(int64_t sum, const uint64_t *scale_bits) {
    double scale;
    memcpy(&scale, scale_bits, sizeof scale);
    double twice = 2.0 * ((double)(sum < 0 ? -sum : sum) * scale);
    int32_t rounded = twice < 1e6 ? ((int32_t)twice + 1) >> 1 : 500000;
    return sum < 0 ? -rounded : rounded;
}

/*
 * The same without floating point, unless the product is too near a half to tell. The scale is
 * multiplier / 2^(32 + shift), cut short, so the product is under `size` too small, and its high
 * word is right unless 2 * size would carry into it.
 */
MF_INLINE int32_t mf_scale_dense(int64_t sum, const mf_channel *c) {
    if (sum == (int32_t)sum && c->shift > 0) {
        uint32_t size = sum < 0 ? 0u - (uint32_t)sum : (uint32_t)sum;
        uint64_t product = (uint64_t)size * (uint32_t)c->multiplier;
        if ((int32_t)((uint32_t)product >> 1) < (int32_t)(INT32_MAX - size)) {
            int32_t rounded = ((int32_t)(product >> 32) + c->offset) >> c->shift;
            return sum < 0 ? -rounded : rounded;
        }
    }
    return mf_scale_double(sum, c->scale);
}

/* The output integer for a sum, before the clamp. */
MF_INLINE int32_t mf_scale_sum(const mf_output *o, const mf_channel *c, int64_t sum) {
    int32_t twice =
        o->sum_shift ? (int32_t)sum >> (o->sum_shift - 1) : mf_shift_left((int32_t)sum, 1);
    sum = o->sum_shift ? (int32_t)sum >> o->sum_shift : sum;
    int32_t narrow = (int32_t)((uint32_t)sum + (uint32_t)c->bias);
    switch (o->rounding) {
    case MF_TWICE_QUICK: {
        int32_t doubled = (int32_t)((uint32_t)twice + (uint32_t)c->bias);
        int32_t product = mf_multiply_high(doubled, c->multiplier, c->offset);
        /* Negative halves round down, which cannot show where a ReLU follows. */
        return (o->low < o->zero ? product + (doubled >> 31) : product) >> c->shift;
    }
    case MF_ONCE_QUICK:
        return mf_multiply_floor(narrow, c->multiplier, c->offset) >> c->shift;
    case MF_TWICE:
        return o->zero + mf_clamp(mf_requantize(narrow, c->multiplier, c->shift), -65536, 65536);
    case MF_ONCE:
        return mf_requantize_int64(sum + c->bias, c->multiplier, c->shift);
    case MF_DOUBLE:
        return o->zero + mf_scale_dense(o->bias_int64 ? sum + c->bias : narrow, c);
    default:
        return (int32_t)sum;
    }
}

/* What a sum gives, up to the table. */
MF_INLINE int32_t mf_activate(const mf_output *o, const mf_channel *c, int64_t sum) {
    const mf_fused_rescale *r = &o->rescale;
    int32_t value = mf_saturate(mf_scale_sum(o, c, sum), o->low, o->high);
    if (r->power) {
        value = r->power == 2 ? mf_scale_product(value, value, r->scaling)
                              : mf_scale_small(value, r->scaling);
        value = mf_saturate(value + r->zero, r->low, r->high);
    }
    return value;
}

/* Stores what a sum gives as element `index` of `out`. */
MF_INLINE void mf_finish(const mf_output *o, const mf_channel *c, int64_t sum, void *out,
                         int32_t index) {
    int32_t value = mf_activate(o, c, sum);
    if (o->table) {
        value = mf_get((const int8_t *)o->table + 128 * o->element_size, value, o->element_size);
    }
    mf_set(out, index, o->element_size, value);
}

#endif
