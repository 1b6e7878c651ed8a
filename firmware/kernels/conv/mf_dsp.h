/*
 * The loops of mf_portable.h for the DSP extension (Cortex-M4, M7, M33), whose SMLAD multiplies two
 * pairs of int16 and adds both products. On other processors, C stands in for each instruction.
 */
#ifndef MF_DSP_H
#define MF_DSP_H

#include "mf_dsp_fir.h"
#include "mf_scalar.h"

/* ---- Data movement ---- */

/* Four loads in a row take five cycles, and not eight. */
MF_INLINE void mf_copy_bytes(void *to, const void *from, int32_t bytes) {
    char *target = to;
    const char *source = from;
    MF_UNROLL(2)
    for (int32_t blocks = bytes >> 4; blocks > 0; blocks--, source += 16, target += 16) {
        uint32_t a = mf_load_word(source), b = mf_load_word(source + 4);
        uint32_t c = mf_load_word(source + 8), d = mf_load_word(source + 12);
        mf_store_word(target, a), mf_store_word(target + 4, b);
        mf_store_word(target + 8, c), mf_store_word(target + 12, d);
    }
    MF_UNROLL(3)
    for (int32_t i = 0; i < (bytes & 12); i += 4) {
        mf_store_word(target + i, mf_load_word(source + i));
    }
    mf_scalar_copy_bytes(target + (bytes & 12), source + (bytes & 12), bytes & 3);
}

/* The same, with one copy of the code for all who seldom need it. */
MF_SHARED void mf_move_bytes(void *to, const void *from, int32_t bytes) {
    mf_copy_bytes(to, from, bytes);
}

MF_INLINE void mf_fill_values(void *to, int32_t element_size, int32_t value, int32_t count) {
    uint32_t word = element_size == 1 ? (uint8_t)value * 0x01010101u : (uint16_t)value * 0x10001u;
    int32_t words = count * element_size >> 2, done = 4 * words / element_size;
    MF_UNROLL(8)
    for (int32_t i = 0; i < words; i++) {
        mf_store_word(mf_write_at(to, i, 4), word);
        MF_IN_ORDER(); /* or it becomes a call of memset, which small libraries do by bytes */
    }
    MF_UNROLL(3)
    for (int32_t i = done; i < count; i++) {
        mf_set(to, i, element_size, value);
        MF_IN_ORDER();
    }
}

MF_INLINE void mf_collect(void *to, int32_t to_element_size, const void *from, int32_t element_size,
                          int32_t step, int32_t count) {
    mf_scalar_collect(to, to_element_size, from, element_size, step, count);
}

/* ---- FIR filters. Other convolutions have kernels of their own, such as mf_dsp_conv.h. ---- */

#define MF_PAIRED_FIR 1

MF_INLINE void mf_filter_line(const mf_conv_params *p, int32_t index, const void *line,
                              int32_t count, MF_UNUSED int32_t *sums, void *out) {
    if (p->form == MF_SLIDING) {
        mf_filter_phases(p, index, line, count, out);
    } else {
        mf_filter_pairs(p, index, line, count, out);
    }
}

/* ---- Depthwise convolutions and pools ---- */

typedef mf_scalar_lanes mf_lanes;

/* Whether a pool keeps its four maxima in the bytes of one word, or its sums in two pairs. */
MF_INLINE int mf_is_packed_pool(const mf_conv_params *p) {
    int fits = p->reduction == MF_MAX_POOL || p->rows.taps * p->columns.taps <= 256;
    return p->reduction != MF_WEIGHTED && p->element_size == 1 && mf_lane_count(p) == 4 && fits;
}

MF_INLINE mf_lanes mf_lanes_start(const mf_conv_params *p) {
    mf_lanes least = {{(int32_t)0x80808080u, 0, 0, 0}};
    return mf_is_packed_pool(p) && p->reduction == MF_MAX_POOL ? least : mf_scalar_lanes_start(p);
}

MF_INLINE mf_lanes mf_packed_pool_tap(const mf_conv_params *p, mf_lanes sums, uint32_t word) {
    if (p->reduction == MF_MAX_POOL) {
        sums.lane[0] = mf_greater_bytes(sums.lane[0], word);
    } else {
        sums.lane[0] = mf_add_even_bytes(sums.lane[0], word);
        sums.lane[1] = mf_add_odd_bytes(sums.lane[1], word);
    }
    return sums;
}

/* One channel after another, or the constants of all four would not fit the registers. */
MF_INLINE void mf_finish_channels(const mf_conv_params *p, mf_lanes sums, int32_t index, void *out,
                                  int32_t step) {
    const mf_output *o = &p->output;
    const int32_t *multipliers = o->multipliers + index, *bias = o->bias ? o->bias + index : NULL;
    MF_HERE(multipliers);
    MF_HERE(bias);
    MF_UNROLL(4)
    for (int32_t j = 0; j < mf_lane_count(p); j++) {
        mf_channel channel = mf_channel_of(o, index + j);
        channel.bias = o->bias ? bias[j] : channel.bias;
        channel.multiplier = multipliers[j];
        channel.shift = multipliers[j + o->multiplier_count];
        channel.offset = multipliers[j + 2 * o->multiplier_count];
        MF_IN_ORDER();
        mf_finish(o, &channel, sums.lane[j], out, j * step);
        MF_IN_ORDER();
    }
}

MF_INLINE void mf_lanes_finish(const mf_conv_params *p, mf_lanes sums, int32_t taps, int32_t index,
                               void *out, int32_t step) {
    if (mf_is_packed_pool(p)) {
        int greatest = p->reduction == MF_MAX_POOL;
        int32_t a = sums.lane[0], b = sums.lane[1];
        mf_lanes bytes = {{(int8_t)a, (int8_t)(a >> 8), (int8_t)(a >> 16), a >> 24}};
        mf_lanes pairs = {{mf_bottom(a), mf_bottom(b), mf_top(a), mf_top(b)}};
        sums = greatest ? bytes : pairs;
    }
    if (p->reduction == MF_WEIGHTED && p->output.multiplier_count > 1) {
        mf_finish_channels(p, sums, index, out, step);
    } else {
        mf_scalar_lanes_finish(p, sums, taps, index, out, step);
    }
}

MF_INLINE mf_lanes mf_lanes_tap(const mf_conv_params *p, mf_lanes sums, const void *values,
                                const int16_t *weights, int32_t zero) {
    if (mf_is_packed_pool(p)) {
        return mf_packed_pool_tap(p, sums, mf_load_word(values));
    }
    if (p->reduction != MF_WEIGHTED || mf_lane_count(p) < 4) {
        return mf_scalar_lanes_tap(p, sums, values, weights, zero);
    }
    uint32_t word = mf_load_word(values), w01 = mf_load_aligned(weights),
             w23 = mf_load_aligned(weights + 2);
    MF_IN_ORDER();
    if (p->element_size == 1) {
        uint32_t minus_zero = (uint16_t)-zero * 0x10001u;
        uint32_t x02 = zero ? mf_add_even_bytes(minus_zero, word) : mf_even_bytes(word);
        uint32_t x13 = zero ? mf_add_odd_bytes(minus_zero, word) : mf_odd_bytes(word);
        sums.lane[0] = mf_smlabb(x02, w01, sums.lane[0]);
        sums.lane[1] = mf_smlabt(x13, w01, sums.lane[1]);
        sums.lane[2] = mf_smlabt(w23, x02, sums.lane[2]);
        sums.lane[3] = mf_smlatt(x13, w23, sums.lane[3]);
    } else {
        uint32_t x23 = mf_load_word(mf_read_at(values, 2, 2));
        sums.lane[0] = mf_smlabb(word, w01, sums.lane[0]);
        sums.lane[1] = mf_smlatt(word, w01, sums.lane[1]);
        sums.lane[2] = mf_smlabb(x23, w23, sums.lane[2]);
        sums.lane[3] = mf_smlatt(x23, w23, sums.lane[3]);
    }
    return sums;
}

/* Takes in four taps of a pool that lie `step` apart. Their loads are quicker in a row. */
MF_INLINE mf_lanes mf_lanes_four_taps(const mf_conv_params *p, mf_lanes sums, const void *values,
                                      int32_t step) {
    uint32_t words[4], others[4] = {0, 0, 0, 0};
    MF_UNROLL(4)
    for (int32_t i = 0; i < 4; i++) {
        const char *at = mf_read_at(values, i * step, p->element_size);
        words[i] = mf_load_word(at);
        others[i] = p->element_size == 2 ? mf_load_word(at + 4) : 0;
    }
    MF_IN_ORDER();
    MF_UNROLL(4)
    for (int32_t i = 0; i < 4; i++) {
        if (mf_is_packed_pool(p)) {
            sums = mf_packed_pool_tap(p, sums, words[i]);
        } else {
            sums.lane[0] = mf_add_bottom(sums.lane[0], words[i]);
            sums.lane[1] += (int32_t)words[i] >> 16;
            sums.lane[2] = mf_add_bottom(sums.lane[2], others[i]);
            sums.lane[3] += (int32_t)others[i] >> 16;
        }
    }
    return sums;
}

#define MF_POOLS_BY_FOURS(p)                                                                       \
    (mf_is_packed_pool(p) ||                                                                       \
     ((p)->reduction == MF_AVERAGE_POOL && (p)->element_size == 2 && mf_lane_count(p) == 4))

/* ---- Dense layers ---- */

/*
 * The weights are [4 inputs][4 outputs][4], each four in the order that unpacks as the values do.
 * Or they are MF_OVERLAID, as in mf_dsp_block.h.
 */
MF_INLINE const int8_t *mf_dense_block(const mf_conv_params *p, int32_t *sums, const void *values,
                                       const int8_t *weights) {
    int overlaid = p->form == MF_OVERLAID;
    MF_UNROLL(4)
    for (int32_t k = 0; k < 16; k += 4) {
        uint32_t first = mf_load_word(mf_read_at(values, k, p->element_size)), second = 0, w[4];
        if (p->element_size == 2) {
            second = mf_load_word(mf_read_at(values, k + 2, 2));
        }
        MF_UNROLL(4)
        for (int32_t j = 0; j < 4; j++) {
            w[j] = mf_load_aligned(weights + 4 * (k + j));
        }
        MF_IN_ORDER();
        if (p->element_size == 1) {
            second = overlaid ? mf_overlaid_odds(first) : mf_odd_bytes(first);
            first = mf_even_bytes(first);
        }
        MF_UNROLL(4)
        for (int32_t j = 0; j < 4; j++) {
            sums[j] = mf_smlad(first, overlaid ? w[j] : mf_even_bytes(w[j]), sums[j]);
            sums[j] =
                mf_smlad(second, overlaid ? mf_even_bytes(w[j]) : mf_odd_bytes(w[j]), sums[j]);
        }
        MF_IN_ORDER();
    }
    return weights + 64;
}

#endif
