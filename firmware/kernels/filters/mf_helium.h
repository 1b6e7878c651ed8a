/*
 * Inner loops for Helium (Cortex-M55, M85), whose vectors hold 16 int8, 8 int16 or 4 int32 values.
 * Data lies as it does for mf_plain.h, whose loops therefore stand in on other processors.
 */
#ifndef MF_HELIUM_H
#define MF_HELIUM_H

#include "mf_plain.h"

#if defined(__ARM_FEATURE_MVE)

#include "mf_helium_output.h"

#define MF_HELD_VECTORS 5 /* of weights, which stay in registers for a whole batch */

/* ---- Moving values ---- */

MF_INLINE void mf_helium_copy_bytes(void *to, const void *from, int32_t bytes) {
    int32_t i = 0;
    MF_UNROLL(4)
    for (; i + 16 <= bytes; i += 16) {
        vstrbq_s8(mf_write_at(to, i, 1), vldrbq_s8(mf_read_at(from, i, 1)));
    }
    if (__builtin_constant_p(bytes) && (bytes & 15) <= 8) {
        memmove(mf_write_at(to, i, 1), mf_read_at(from, i, 1), bytes & 15);
    } else {
        mve_pred16_t rest = vctp8q(bytes & 15);
        vstrbq_p_s8(mf_write_at(to, i, 1), vldrbq_z_s8(mf_read_at(from, i, 1), rest), rest);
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
        return first ? vmladavq_s8(a, b) : vmladavaq_s8(sum, a, b);
    }
    int16x8_t wide_a = vreinterpretq_s16_s8(a), wide_b = vreinterpretq_s16_s8(b);
    return first ? vmladavq_s16(wide_a, wide_b) : vmladavaq_s16(sum, wide_a, wide_b);
}

/* Takes vector `index` of four positions, whose values lie `step` apart, into their sums. */
MF_INLINE void mf_multiply_four(int32_t *sums, int first, int8x16_t weights, const int8_t *values,
                                int32_t step, int32_t width) {
    MF_UNROLL(4)
    for (int32_t j = 0; j < 4; j++) {
        sums[j] = mf_multiply(sums[j], first, weights, vldrbq_s8(values + j * step * width), width);
    }
}

MF_INLINE void mf_helium_products(const mf_filter *f, const int8_t *weights, const void *values,
                                  int32_t step, int32_t count, int32_t *sums) {
    int32_t lanes = 16 / f->width, vectors = f->depth / lanes;
    int32_t held_count = vectors <= MF_HELD_VECTORS ? vectors : 1;
    int8x16_t held[MF_HELD_VECTORS];
    MF_UNROLL(5)
    for (int32_t v = 0; v < held_count; v++) {
        held[v] = mf_load_weights(weights + v * lanes, f->width);
    }
    for (int32_t i = 0; i < count; i += 4) {
        const int8_t *x = mf_read_at(values, i * step, f->width);
        int32_t sum[4] = {0, 0, 0, 0};
        MF_UNROLL(5)
        for (int32_t v = 0; v < held_count; v++) {
            mf_multiply_four(sum, v == 0, held[v], x + 16 * v, step, f->width);
        }
        for (int32_t v = held_count; v < vectors; v++) {
            mf_multiply_four(sum, 0, mf_load_weights(weights + v * lanes, f->width), x + 16 * v,
                             step, f->width);
        }
        MF_UNROLL(4)
        for (int32_t j = 0; j < 4; j++) {
            sums[i + j] = sum[j];
        }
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
    return vaddq_s32(sums, vmulq_s32(f->zero ? vsubq_n_s32(x, f->zero) : x, vldrhq_s32(weights)));
}

#define mf_copy_bytes mf_helium_copy_bytes
#define mf_fill_values mf_helium_fill_values
#define mf_collect mf_helium_collect
#define mf_dot(f, weights, patches, ...)                                                           \
    mf_helium_products(f, weights, patches, (f)->depth, __VA_ARGS__)
#define mf_slide(f, weights, line, ...)                                                            \
    mf_helium_products(f, weights, line, (f)->columns.stride, __VA_ARGS__)
#define mf_keep_patch mf_helium_keep_patch
#define mf_finish_run mf_helium_finish_run
#define mf_lanes int32x4_t
#define mf_lanes_start mf_helium_lanes_start
#define mf_lanes_tap mf_helium_lanes_tap
#define mf_lanes_finish mf_helium_lanes_finish
#define mf_dense_block mf_helium_dense_block

MF_INLINE void mf_helium_keep_patch(const mf_filter *f, void *patches, int32_t index,
                                    const void *values, int32_t count) {
    if (values != mf_patch_room(f, patches, index)) {
        mf_copy_bytes(mf_patch_room(f, patches, index), values, count * f->width);
    }
}

#endif

#endif
