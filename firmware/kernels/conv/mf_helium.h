/*
 * The loops of mf_portable.h for Helium (Cortex-M55, M85), whose vectors hold 16 int8, 8 int16 or 4
 * int32 values. Data lies as it does for that file, which therefore stands in on other processors.
 */
#ifndef MF_HELIUM_H
#define MF_HELIUM_H

#if !defined(__ARM_FEATURE_MVE)
#include "mf_portable.h"
#else

#include "mf_helium_output.h"

#define MF_HELD_VECTORS 7 /* of weights, which stay in registers for a whole batch */

/* ---- Data movement ---- */

/* Loads 16 bytes and moves on. Left to itself, GCC spends an instruction on most addresses. */
MF_INLINE int8x16_t mf_load_next(const int8_t **from, int32_t advance) {
    int8x16_t bytes;
    if (__builtin_constant_p(advance) && advance > -128 && advance < 128) {
        __asm__ volatile("vldrb.8 %q0, [%1], %2"
                         : "=w"(bytes), "+r"(*from)
                         : "i"(advance)
                         : "memory");
    } else {
        bytes = vldrbq_s8(*from);
        *from += advance;
    }
    return bytes;
}

MF_INLINE void mf_copy_bytes(void *to, const void *from, int32_t bytes) {
    const int8_t *source = from;
    int8_t *target = to;
    MF_UNROLL(4)
    for (int32_t vectors = bytes >> 4; vectors > 0; vectors--, target += 16) {
        vstrbq_s8(target, mf_load_next(&source, 16));
    }
    if (bytes & 15) {
        mve_pred16_t rest = vctp8q(bytes & 15);
        vstrbq_p_s8(target, vldrbq_z_s8(source, rest), rest);
    }
}

MF_INLINE void mf_fill_values(void *to, int32_t element_size, int32_t value, int32_t count) {
    int8x16_t pattern =
        element_size == 1 ? vdupq_n_s8(value) : vreinterpretq_s8_s16(vdupq_n_s16(value));
    for (int32_t i = 0; i < count * element_size; i += 16) {
        vstrbq_p_s8(mf_write_at(to, i, 1), pattern, vctp8q(count * element_size - i));
    }
}

MF_INLINE void mf_collect(void *to, int32_t to_element_size, const void *from, int32_t element_size,
                          int32_t step, int32_t count) {
    if (step == 1) {
        mf_copy_bytes(to, from, count * element_size);
        return;
    }
    if (7 * step > UINT16_MAX) {
        mf_scalar_collect(to, to_element_size, from, element_size, step, count);
        return;
    }
    uint16x8_t offsets = {0, step, 2 * step, 3 * step, 4 * step, 5 * step, 6 * step, 7 * step};
    int32_t i = 0;
    MF_UNROLL(4)
    for (; i + 8 <= count; i += 8) {
        const void *block = mf_read_at(from, i * step, element_size);
        if (element_size == 1) {
            vstrbq_s16(mf_write_at(to, i, 1), vldrbq_gather_offset_s16(block, offsets));
        } else {
            vstrhq_s16(mf_write_at(to, i, 2), vldrhq_gather_shifted_offset_s16(block, offsets));
        }
    }
    if (i < count) {
        const void *block = mf_read_at(from, i * step, element_size);
        mve_pred16_t rest = vctp16q(count - i);
        if (element_size == 1) {
            vstrbq_p_s16(mf_write_at(to, i, 1), vldrbq_gather_offset_z_s16(block, offsets, rest),
                         rest);
        } else {
            vstrhq_p_s16(mf_write_at(to, i, 2),
                         vldrhq_gather_shifted_offset_z_s16(block, offsets, rest), rest);
        }
    }
}

/* ---- Convolutions: vectors of int16 pass as int8x16_t too, so that one loop serves both ---- */

#define MF_PAIRED_FIR 0

MF_INLINE int8x16_t mf_load_weights(const int8_t *weights, int32_t element_size) {
    return element_size == 1 ? vldrbq_s8(weights) : vreinterpretq_s8_s16(vldrbq_s16(weights));
}

/* Loads a vector of weights, widened if the values are int16, and moves on. */
MF_INLINE int8x16_t mf_next_weights(const int8_t **weights, int32_t element_size) {
    int8x16_t w;
    if (element_size == 1) {
        return mf_load_next(weights, 16);
    }
    __asm__ volatile("vldrb.s16 %q0, [%1], #8" : "=w"(w), "+l"(*weights) : : "memory");
    return w;
}

/* The product of two vectors, plus `sum` unless it is the `first`. */
MF_INLINE int32_t mf_multiply(int32_t sum, int first, int8x16_t a, int8x16_t b,
                              int32_t element_size) {
    if (element_size == 1) {
        sum = first ? vmladavq_s8(a, b) : vmladavaq_s8(sum, a, b);
    } else {
        int16x8_t wide_a = vreinterpretq_s16_s8(a), wide_b = vreinterpretq_s16_s8(b);
        sum = first ? vmladavq_s16(wide_a, wide_b) : vmladavaq_s16(sum, wide_a, wide_b);
    }
    __asm__ volatile("" : "+Te"(sum)); /* Keeps GCC from putting it off, and spilling vectors. */
    return sum;
}

MF_INLINE void mf_store_two(int32_t **to, int32_t first, int32_t second) {
    __asm__ volatile("strd %1, %2, [%0], #8" : "+&r"(*to) : "r"(first), "r"(second) : "memory");
}

/* Few weights stay in registers, and one position after the other passes by. */
MF_INLINE void mf_held_products(const mf_conv_params *p, const int8_t *weights,
                                const int8_t *values, int32_t step, int32_t count, int32_t *sums) {
    int32_t vectors = p->depth * p->element_size / 16,
            onward = step * p->element_size - 16 * (vectors - 1);
    int8x16_t held[MF_HELD_VECTORS];
    MF_UNROLL(7)
    for (int32_t v = 0; v < vectors; v++) {
        held[v] = mf_load_weights(weights + v * 16 / p->element_size, p->element_size);
    }
    for (int32_t blocks = (count + 3) >> 2; blocks > 0; blocks--) {
        MF_UNROLL(2)
        for (int32_t pair = 0; pair < 2; pair++) {
            int32_t sum[2] = {0, 0};
            MF_UNROLL(2)
            for (int32_t j = 0; j < 2; j++) {
                MF_UNROLL(7)
                for (int32_t v = 0; v < vectors; v++) {
                    int8x16_t x = mf_load_next(&values, v < vectors - 1 ? 16 : onward);
                    sum[j] = mf_multiply(sum[j], v == 0, held[v], x, p->element_size);
                }
            }
            mf_store_two(&sums, sum[0], sum[1]);
        }
    }
}

/* Multiplies one vector of weights with the next vector of each of four positions. */
MF_INLINE void mf_multiply_four(int32_t *sums, int first, const int8_t **weights,
                                const int8_t **values, int32_t element_size) {
    int8x16_t w = mf_next_weights(weights, element_size);
    MF_UNROLL(4)
    for (int32_t j = 0; j < 4; j++) {
        sums[j] = mf_multiply(sums[j], first, w, mf_load_next(values + j, 16), element_size);
    }
}

/* Many weights pass by four positions at a time. */
MF_INLINE void mf_long_products(const mf_conv_params *p, const int8_t *weights,
                                const int8_t *values, int32_t step, int32_t count, int32_t *sums) {
    int32_t vectors = p->depth * p->element_size / 16, pitch = step * p->element_size;
    for (int32_t blocks = (count + 3) >> 2; blocks > 0; blocks--, values += 4 * pitch) {
        const int8_t *w = weights;
        const int8_t *x[4] = {values, values + pitch, values + 2 * pitch, values + 3 * pitch};
        int32_t sum[4] = {0, 0, 0, 0};
        mf_multiply_four(sum, 1, &w, x, p->element_size);
        MF_UNROLL(8)
        for (int32_t v = 1; v < vectors; v++) {
            mf_multiply_four(sum, 0, &w, x, p->element_size);
        }
        mf_store_two(&sums, sum[0], sum[1]);
        mf_store_two(&sums, sum[2], sum[3]);
    }
}

MF_INLINE void mf_products(const mf_conv_params *p, const int8_t *weights, const void *values,
                           int32_t step, int32_t count, int32_t *sums) {
    if (p->depth * p->element_size <= 16 * MF_HELD_VECTORS) {
        mf_held_products(p, weights, values, step, count, sums);
    } else {
        mf_long_products(p, weights, values, step, count, sums);
    }
}

/* Two channels' weights stay in registers, and each vector of values serves both. */
MF_INLINE void mf_two_held_products(const mf_conv_params *p, const int8_t *weights,
                                    const int8_t *values, int32_t count, int32_t *sums) {
    int32_t vectors = p->depth * p->element_size / 16, *to[2] = {sums, sums + p->batch};
    int8x16_t held[MF_HELD_VECTORS];
    MF_UNROLL(6)
    for (int32_t v = 0; v < 2 * vectors; v++) {
        held[v] = mf_load_weights(weights + v * 16 / p->element_size, p->element_size);
    }
    for (int32_t blocks = (count + 3) >> 2; blocks > 0; blocks--) {
        MF_UNROLL(2)
        for (int32_t pair = 0; pair < 2; pair++) {
            int32_t first[2] = {0, 0}, second[2] = {0, 0};
            MF_UNROLL(2)
            for (int32_t j = 0; j < 2; j++) {
                MF_UNROLL(3)
                for (int32_t v = 0; v < vectors; v++) {
                    int8x16_t x = mf_load_next(&values, 16);
                    first[j] = mf_multiply(first[j], v == 0, held[v], x, p->element_size);
                    second[j] =
                        mf_multiply(second[j], v == 0, held[vectors + v], x, p->element_size);
                }
            }
            mf_store_two(to, first[0], first[1]);
            mf_store_two(to + 1, second[0], second[1]);
        }
    }
}

/* Multiplies the next vectors of two channels and of two positions. */
MF_INLINE void mf_multiply_two_by_two(int32_t *sums, int first, const int8_t **weights,
                                      const int8_t **values, int32_t element_size) {
    int8x16_t x0 = mf_load_next(values, 16), x1 = mf_load_next(values + 1, 16);
    MF_UNROLL(2)
    for (int32_t c = 0; c < 2; c++) {
        int8x16_t w = mf_next_weights(weights + c, element_size);
        sums[2 * c] = mf_multiply(sums[2 * c], first, w, x0, element_size);
        sums[2 * c + 1] = mf_multiply(sums[2 * c + 1], first, w, x1, element_size);
    }
}

MF_INLINE void mf_two_long_products(const mf_conv_params *p, const int8_t *weights,
                                    const int8_t *values, int32_t count, int32_t *sums) {
    int32_t vectors = p->depth * p->element_size / 16, *to[2] = {sums, sums + p->batch};
    for (int32_t pairs = (count + 1) >> 1; pairs > 0; pairs--) {
        const int8_t *w[2] = {weights, weights + p->depth}, *x[2] = {values, values + 16 * vectors};
        int32_t sum[4] = {0, 0, 0, 0};
        mf_multiply_two_by_two(sum, 1, w, x, p->element_size);
        MF_UNROLL(8)
        for (int32_t v = 1; v < vectors; v++) {
            mf_multiply_two_by_two(sum, 0, w, x, p->element_size);
        }
        values = x[1];
        mf_store_two(to, sum[0], sum[1]);
        mf_store_two(to + 1, sum[2], sum[3]);
    }
}

/* Not for weights of which only one channel's can be held. */
MF_INLINE void mf_two_products(const mf_conv_params *p, const int8_t *weights, const void *patches,
                               int32_t count, int32_t *sums) {
    if (p->depth * p->element_size <= 8 * MF_HELD_VECTORS) {
        mf_two_held_products(p, weights, patches, count, sums);
    } else {
        mf_two_long_products(p, weights, patches, count, sums);
    }
}

MF_INLINE void mf_filter_line(const mf_conv_params *p, int32_t index, const void *line,
                              int32_t count, int32_t *sums, void *out) {
    mf_products(p, mf_read_at(p->weights, index * p->depth, 1), line, p->columns.stride, count,
                sums);
    mf_finish_run(p, index, sums, count, out);
}

/* ---- Dense layers ---- */

MF_INLINE const int8_t *mf_dense_block(const mf_conv_params *p, int32_t *sums, const void *values,
                                       const int8_t *weights) {
    int32_t element_size = p->element_size;
    int8x16_t x[2];
    MF_UNROLL(2)
    for (int32_t v = 0; v < element_size; v++) {
        x[v] = vldrbq_s8(mf_read_at(values, v, 16));
    }
    MF_UNROLL(8)
    for (int32_t i = 0; i < 4 * element_size; i++) {
        int8x16_t w = mf_next_weights(&weights, element_size);
        sums[i / element_size] =
            mf_multiply(sums[i / element_size], 0, x[i % element_size], w, element_size);
    }
    return weights;
}

/* ---- Depthwise convolutions and pools ---- */

MF_INLINE mf_lanes mf_lanes_start(const mf_conv_params *p) {
    return vdupq_n_s32(p->reduction == MF_MAX_POOL ? INT16_MIN : 0);
}

MF_INLINE mf_lanes mf_lanes_tap(const mf_conv_params *p, mf_lanes sums, const void *values,
                                const int16_t *weights, int32_t zero) {
    int32x4_t x;
    if (mf_lane_count(p) == 4) {
        x = p->element_size == 1 ? vldrbq_s32(values) : vldrhq_s32(values);
    } else {
        mve_pred16_t lanes = vctp32q(mf_lane_count(p));
        x = p->element_size == 1 ? vldrbq_z_s32(values, lanes) : vldrhq_z_s32(values, lanes);
    }
    if (p->reduction != MF_WEIGHTED) {
        return p->reduction == MF_MAX_POOL ? vmaxq_s32(sums, x) : vaddq_s32(sums, x);
    }
    sums = vaddq_s32(sums, vmulq_s32(zero ? vsubq_n_s32(x, zero) : x, vldrhq_s32(weights)));
    __asm__ volatile("" : "+w"(sums) : : "memory"); /* as in mf_multiply */
    return sums;
}

#endif

#endif
