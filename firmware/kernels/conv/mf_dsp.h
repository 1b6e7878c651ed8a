/*
 * The loops of mf_portable.h for the DSP extension (Cortex-M4, M7, M33), whose SMLAD multiplies two
 * pairs of int16 and adds both products. On other processors, C stands in for each instruction.
 */
#ifndef MF_DSP_H
#define MF_DSP_H

#include "mf_dsp_dot.h"
#include "mf_dsp_fir.h"
#include "mf_scalar.h"

/* ---- Data movement ---- */

MF_INLINE void mf_copy_bytes(void *to, const void *from, int32_t bytes) {
    int32_t i = 0;
    MF_UNROLL(8)
    for (; i + 4 <= bytes; i += 4) {
        mf_store_word(mf_write_at(to, i, 1), mf_load_word(mf_read_at(from, i, 1)));
    }
    mf_scalar_copy_bytes(mf_write_at(to, i, 1), mf_read_at(from, i, 1), bytes & 3);
}

MF_INLINE void mf_fill_values(void *to, int32_t element_size, int32_t value, int32_t count) {
    mf_scalar_fill_values(to, element_size, value, count);
}

MF_INLINE void mf_collect(void *to, int32_t to_element_size, const void *from, int32_t element_size,
                          int32_t step, int32_t count) {
    mf_scalar_collect(to, to_element_size, from, element_size, step, count);
}

/* ---- Convolutions: patches are int16 [four patches][pair of values][4][2] ---- */

#define MF_DOT_CHANNELS 2
#define MF_PAIRED_FIR 1

/* One room, after the patches, serves them all. */
MF_INLINE void *mf_patch_room(const mf_conv_params *p, void *patches, int32_t index) {
    (void)index;
    return mf_write_at(patches, p->batch * p->depth, 2);
}

/* Stores four values that lie `step` apart as two pairs. */
MF_INLINE void mf_keep_four(int16_t *pairs, const void *values, int32_t element_size,
                            int32_t step) {
    if (step != 1) {
        pairs[0] = (int16_t)mf_get(values, 0, element_size);
        pairs[element_size == 1 ? 8 : 1] = (int16_t)mf_get(values, step, element_size);
        pairs[element_size == 1 ? 1 : 8] = (int16_t)mf_get(values, 2 * step, element_size);
        pairs[9] = (int16_t)mf_get(values, 3 * step, element_size);
    } else if (element_size == 1) {
        uint32_t word = mf_load_word(values);
        mf_store_word(pairs, mf_even_bytes(word));
        mf_store_word(pairs + 8, mf_odd_bytes(word));
    } else {
        mf_store_word(pairs, mf_load_word(values));
        mf_store_word(pairs + 8, mf_load_word(mf_read_at(values, 2, 2)));
    }
}

/* Four int8 values unpack into the pairs (0, 2) and (1, 3). The weights are in that order too. */
MF_INLINE void mf_keep_patch(const mf_conv_params *p, void *patches, int32_t index,
                             const void *values, int32_t step, int32_t count) {
    int16_t *pairs = (int16_t *)patches + (index & ~3) * p->depth + (index & 3) * 2;
    int32_t fours = count / 4;
    MF_UNROLL(8)
    for (int32_t k = 0; k < fours; k++) {
        mf_keep_four(pairs + 16 * k, mf_read_at(values, 4 * k * step, p->element_size),
                     p->element_size, step);
    }
    MF_UNROLL(3)
    for (int32_t k = count & ~3; k < count; k++) {
        pairs[k / 2 * 8 + k % 2] = (int16_t)mf_get(values, k * step, p->element_size);
    }
}

MF_INLINE void mf_dot(const mf_conv_params *p, const void *weights, const void *patches,
                      int32_t count, int32_t *sums) {
    int32_t *end = sums + 8 * ((count + 3) >> 2);
    if (p->weight_element_size == 1) {
        mf_blocks_int8(patches, weights, sums, end, p->depth / 2);
    } else {
        mf_blocks_int16(patches, weights, sums, end, p->depth / 2);
    }
}

/*
 * Even outputs pair the taps as (0, 1), (2, 3), ... and odd ones as (-, 0), (1, 2), ... Both then
 * read the same aligned pairs of the line, as two channels read the same patches.
 */
MF_INLINE void mf_slide(const mf_conv_params *p, const void *weights, const void *line,
                        int32_t count, int32_t *sums) {
    if (p->weight_element_size == 4) {
        mf_slide_pairs(p, weights, line, count, sums);
    } else {
        mf_blocks_sliding(line, weights, sums, sums + ((count + 7) & ~7), p->depth / 4);
    }
}

MF_INLINE void mf_finish_run(const mf_conv_params *p, int32_t index, const int32_t *sums,
                             int32_t step, int32_t count, void *out) {
    mf_scalar_finish_run(p, index, sums, step, count, out);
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

MF_INLINE void mf_lanes_finish(const mf_conv_params *p, mf_lanes sums, int32_t taps, int32_t index,
                               void *out, int32_t step) {
    if (mf_is_packed_pool(p)) {
        int greatest = p->reduction == MF_MAX_POOL;
        int32_t a = sums.lane[0], b = sums.lane[1];
        mf_lanes bytes = {{(int8_t)a, (int8_t)(a >> 8), (int8_t)(a >> 16), a >> 24}};
        mf_lanes pairs = {{mf_bottom(a), mf_bottom(b), mf_top(a), mf_top(b)}};
        sums = greatest ? bytes : pairs;
    }
    mf_scalar_lanes_finish(p, sums, taps, index, out, step);
}

MF_INLINE mf_lanes mf_lanes_tap(const mf_conv_params *p, mf_lanes sums, const void *values,
                                const int16_t *weights) {
    if (mf_is_packed_pool(p)) {
        return mf_packed_pool_tap(p, sums, mf_load_word(values));
    }
    if (p->reduction != MF_WEIGHTED || mf_lane_count(p) < 4) {
        return mf_scalar_lanes_tap(p, sums, values, weights);
    }
    uint32_t word = mf_load_word(values), w01, w23;
    mf_load_words(weights, &w01, &w23);
    if (p->element_size == 1) {
        uint32_t minus_zero = (uint16_t)-p->zero * 0x10001u;
        uint32_t x02 = mf_add_even_bytes(minus_zero, word);
        uint32_t x13 = mf_add_odd_bytes(minus_zero, word);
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

/* ---- Dense layers ---- */

/* The weights are [4 inputs][4 outputs][4], each four in the order that unpacks as the values do.
 */
MF_INLINE void mf_dense_block(int32_t *sums, const void *values, int32_t element_size,
                              const int8_t *weights) {
    MF_UNROLL(4)
    for (int32_t k = 0; k < 16; k += 4) {
        uint32_t word = mf_load_word(mf_read_at(values, k, element_size));
        uint32_t first = element_size == 1 ? mf_even_bytes(word) : word;
        uint32_t second =
            element_size == 1 ? mf_odd_bytes(word) : mf_load_word(mf_read_at(values, k + 2, 2));
        MF_UNROLL(2)
        for (int32_t j = 0; j < 4; j += 2) {
            uint32_t a, b;
            mf_load_words(weights + 4 * (k + j), &a, &b);
            sums[j] = mf_smlad(first, mf_even_bytes(a), sums[j]);
            sums[j] = mf_smlad(second, mf_odd_bytes(a), sums[j]);
            sums[j + 1] = mf_smlad(first, mf_even_bytes(b), sums[j + 1]);
            sums[j + 1] = mf_smlad(second, mf_odd_bytes(b), sums[j + 1]);
        }
    }
}

#endif
