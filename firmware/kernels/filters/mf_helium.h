/*
 * Inner loops for Helium (Cortex-M55, M85), whose vectors hold 16 int8, 8 int16 or 4 int32 values.
 * Data lies as it does for mf_plain.h, whose loops therefore stand in on other processors.
 */
#ifndef MF_HELIUM_H
#define MF_HELIUM_H

#include "mf_plain.h"

#if defined(__ARM_FEATURE_MVE)

#include "mf_helium_output.h"

#define MF_HELD_VECTORS 7 /* of weights, which stay in registers for a whole batch */

/* ---- Moving values ---- */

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

MF_INLINE void mf_helium_copy_bytes(void *to, const void *from, int32_t bytes) {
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

MF_INLINE void mf_helium_fill_values(void *to, int32_t width, int32_t value, int32_t count) {
    int8x16_t pattern = width == 1 ? vdupq_n_s8(value) : vreinterpretq_s8_s16(vdupq_n_s16(value));
    for (int32_t i = 0; i < count * width; i += 16) {
        vstrbq_p_s8(mf_write_at(to, i, 1), pattern, vctp8q(count * width - i));
    }
}

MF_INLINE void mf_helium_collect(void *to, int32_t to_width, const void *from, int32_t width,
                                 int32_t step, int32_t count) {
    if (step == 1) {
        mf_helium_copy_bytes(to, from, count * width);
        return;
    }
    if (7 * step > UINT16_MAX) {
        mf_collect(to, to_width, from, width, step, count);
        return;
    }
    uint16x8_t offsets = {0, step, 2 * step, 3 * step, 4 * step, 5 * step, 6 * step, 7 * step};
    int32_t i = 0;
    MF_UNROLL(4)
    for (; i + 8 <= count; i += 8) {
        const void *block = mf_read_at(from, i * step, width);
        if (width == 1) {
            vstrbq_s16(mf_write_at(to, i, 1), vldrbq_gather_offset_s16(block, offsets));
        } else {
            vstrhq_s16(mf_write_at(to, i, 2), vldrhq_gather_shifted_offset_s16(block, offsets));
        }
    }
    if (i < count) {
        const void *block = mf_read_at(from, i * step, width);
        mve_pred16_t rest = vctp16q(count - i);
        if (width == 1) {
            vstrbq_p_s16(mf_write_at(to, i, 1), vldrbq_gather_offset_z_s16(block, offsets, rest),
                         rest);
        } else {
            vstrhq_p_s16(mf_write_at(to, i, 2),
                         vldrhq_gather_shifted_offset_z_s16(block, offsets, rest), rest);
        }
    }
}

/* ---- Products: vectors of int16 pass as int8x16_t too, so that one loop serves both ---- */

MF_INLINE int8x16_t mf_load_weights(const int8_t *weights, int32_t width) {
    return width == 1 ? vldrbq_s8(weights) : vreinterpretq_s8_s16(vldrbq_s16(weights));
}

/* The product of two vectors, plus `sum` unless it is the `first`. */
MF_INLINE int32_t mf_multiply(int32_t sum, int first, int8x16_t a, int8x16_t b, int32_t width) {
    if (width == 1) {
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

/* Short filters stay in registers, and one position after the other passes by. */
MF_INLINE void mf_held_products(const mf_filter *f, const int8_t *weights, const int8_t *values,
                                int32_t step, int32_t count, int32_t *sums) {
    int32_t vectors = f->depth * f->width / 16, onward = step * f->width - 16 * (vectors - 1);
    int8x16_t held[MF_HELD_VECTORS];
    MF_UNROLL(7)
    for (int32_t v = 0; v < vectors; v++) {
        held[v] = mf_load_weights(weights + v * 16 / f->width, f->width);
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
                    sum[j] = mf_multiply(sum[j], v == 0, held[v], x, f->width);
                }
            }
            mf_store_two(&sums, sum[0], sum[1]);
        }
    }
}

/* Multiplies one vector of weights with the next vector of each of four positions. */
MF_INLINE void mf_multiply_four(int32_t *sums, int first, const int8_t **weights,
                                const int8_t **values, int32_t width) {
    int8x16_t w;
    if (width == 1) {
        w = mf_load_next(weights, 16);
    } else {
        __asm__ volatile("vldrb.s16 %q0, [%1], #8" : "=w"(w), "+l"(*weights) : : "memory");
    }
    MF_UNROLL(4)
    for (int32_t j = 0; j < 4; j++) {
        sums[j] = mf_multiply(sums[j], first, w, mf_load_next(values + j, 16), width);
    }
}

/* Long filters pass by four positions at a time. */
MF_INLINE void mf_long_products(const mf_filter *f, const int8_t *weights, const int8_t *values,
                                int32_t step, int32_t count, int32_t *sums) {
    int32_t vectors = f->depth * f->width / 16, pitch = step * f->width;
    for (int32_t blocks = (count + 3) >> 2; blocks > 0; blocks--, values += 4 * pitch) {
        const int8_t *w = weights;
        const int8_t *x[4] = {values, values + pitch, values + 2 * pitch, values + 3 * pitch};
        int32_t sum[4] = {0, 0, 0, 0};
        mf_multiply_four(sum, 1, &w, x, f->width);
        MF_UNROLL(8)
        for (int32_t v = 1; v < vectors; v++) {
            mf_multiply_four(sum, 0, &w, x, f->width);
        }
        mf_store_two(&sums, sum[0], sum[1]);
        mf_store_two(&sums, sum[2], sum[3]);
    }
}

MF_INLINE void mf_helium_products(const mf_filter *f, const int8_t *weights, const void *values,
                                  int32_t step, int32_t count, int32_t *sums) {
    if (f->depth * f->width <= 16 * MF_HELD_VECTORS) {
        mf_held_products(f, weights, values, step, count, sums);
    } else {
        mf_long_products(f, weights, values, step, count, sums);
    }
}

MF_INLINE void mf_helium_dense_block(int32_t *sums, const void *values, int32_t width,
                                     const int8_t *weights) {
    MF_UNROLL(2)
    for (int32_t k = 0; k < 16; k += 16 / width) {
        int8x16_t x = vldrbq_s8(mf_read_at(values, k, width));
        MF_UNROLL(4)
        for (int32_t j = 0; j < 4; j++) {
            sums[j] =
                mf_multiply(sums[j], 0, x, mf_load_weights(weights + 16 * j + k, width), width);
        }
    }
}

/* ---- Depthwise convolutions and pools ---- */

MF_INLINE int32x4_t mf_helium_lanes_start(const mf_filter *f) {
    return vdupq_n_s32(f->reduction == MF_MAX_POOL ? INT16_MIN : 0);
}

MF_INLINE int32x4_t mf_helium_lanes_tap(const mf_filter *f, int32x4_t sums, const void *values,
                                        const int16_t *weights) {
    int32x4_t x;
    if (mf_lane_count(f) == 4) {
        x = f->width == 1 ? vldrbq_s32(values) : vldrhq_s32(values);
    } else {
        mve_pred16_t lanes = vctp32q(mf_lane_count(f));
        x = f->width == 1 ? vldrbq_z_s32(values, lanes) : vldrhq_z_s32(values, lanes);
    }
    if (f->reduction != MF_WEIGHTED) {
        return f->reduction == MF_MAX_POOL ? vmaxq_s32(sums, x) : vaddq_s32(sums, x);
    }
    sums = vaddq_s32(sums, vmulq_s32(f->zero ? vsubq_n_s32(x, f->zero) : x, vldrhq_s32(weights)));
    __asm__ volatile("" : "+w"(sums) : : "memory"); /* as in mf_multiply */
    return sums;
}

/* The kernels that are included after this file get these loops. */
#define mf_copy_bytes mf_helium_copy_bytes
#define mf_fill_values mf_helium_fill_values
#define mf_collect mf_helium_collect
#define mf_dot(f, weights, patches, ...)                                                           \
    mf_helium_products(f, weights, patches, (f)->depth, __VA_ARGS__)
#define mf_slide(f, weights, line, ...)                                                            \
    mf_helium_products(f, weights, line, (f)->columns.stride, __VA_ARGS__)
#define mf_finish_run mf_helium_finish_run
#define mf_lanes int32x4_t
#define mf_lanes_start mf_helium_lanes_start
#define mf_lanes_tap mf_helium_lanes_tap
#define mf_lanes_finish mf_helium_lanes_finish
#define mf_dense_block mf_helium_dense_block

#endif

#endif
