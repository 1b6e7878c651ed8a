/*
 * ADD, SUB and MUL along rows, four values at a time: in one vector on Helium, and elsewhere with
 * two int16 to a load. The zero points of int16 inputs must be 0, so that every value is small.
 */
#ifndef MF_BINARY_ROWS_H
#define MF_BINARY_ROWS_H

#include "mf_binary.h"
#include "mf_vector.h"

MF_INLINE int32_t mf_combine_small(const mf_binary_params *p, mf_operation operation, int32_t a,
                                   int32_t b) {
    int32_t y;
    a -= p->first_zero;
    b -= p->second_zero;
    if (operation == MF_MUL) {
        y = mf_scale_product(a, b, p->output);
    } else {
        a = mf_scale_small(mf_shift_left(a, p->headroom), p->first);
        b = mf_scale_small(mf_shift_left(b, p->headroom), p->second);
        y = mf_scale_small(operation == MF_ADD ? a + b : a - b, p->output);
    }
    return mf_saturate(y + p->output_zero, p->low, p->high);
}

#if defined(__ARM_FEATURE_MVE)

/* Four values, less the zero point. With a `step` of 0, one value four times. */
MF_INLINE int32x4_t mf_load_four(const void *array, int32_t step, int element_size, int32_t zero) {
    int32x4_t values = step == 0           ? vdupq_n_s32(mf_get(array, 0, element_size))
                       : element_size == 1 ? vldrbq_s32(array)
                                           : vldrhq_s32(array);
    return zero ? vsubq_n_s32(values, zero) : values;
}

MF_INLINE void mf_combine_four(const mf_binary_params *p, const mf_axis *row,
                               mf_operation operation, int element_size, const void *first,
                               const void *second, void *output) {
    int32x4_t a = mf_load_four(first, row->first_step, element_size, p->first_zero);
    int32x4_t b = mf_load_four(second, row->second_step, element_size, p->second_zero);
    if (operation != MF_MUL) {
        a = mf_vector_rescale(vshlq_r_s32(a, p->headroom), p->first, 0);
        b = mf_vector_rescale(vshlq_r_s32(b, p->headroom), p->second, 0);
    }
    int32x4_t y = operation == MF_MUL   ? vmulq_s32(a, b)
                  : operation == MF_ADD ? vaddq_s32(a, b)
                                        : vsubq_s32(a, b);
    y = mf_vector_clamp(mf_vector_rescale(y, p->output, p->output_zero), p->low, p->high);
    element_size == 1 ? vstrbq_s32(output, y) : vstrhq_s32(output, y);
}

#else

/* Two neighbours from `index` on. With a `step` of 0, the first value twice. */
MF_INLINE void mf_load_two(const void *array, int32_t index, int32_t step, int element_size,
                           int32_t *values) {
#if defined(__ARM_FEATURE_DSP)
    if (element_size == 2 && step == 1) {
        int32_t word;
        memcpy(&word, (const int16_t *)array + index, sizeof word);
        values[0] = (int16_t)word;
        values[1] = word >> 16;
        return;
    }
#endif
    values[0] = mf_get(array, index * step, element_size);
    values[1] = mf_get(array, (index + 1) * step, element_size);
}

MF_INLINE void mf_combine_four(const mf_binary_params *p, const mf_axis *row,
                               mf_operation operation, int element_size, const void *first,
                               const void *second, void *output) {
    MF_UNROLL(2)
    for (int32_t i = 0; i < 4; i += 2) {
        int32_t a[2], b[2];
        mf_load_two(first, i, row->first_step, element_size, a);
        mf_load_two(second, i, row->second_step, element_size, b);
        MF_IN_ORDER();
        mf_set(output, i, element_size, mf_combine_small(p, operation, a[0], b[0]));
        mf_set(output, i + 1, element_size, mf_combine_small(p, operation, a[1], b[1]));
    }
}

#endif

/* `rows` walks to the start of each row, whose steps are 1, or 0 for a value that is broadcast. */
MF_INLINE void mf_binary_rows(const mf_binary_params *p, const mf_walk *rows, const mf_axis *row,
                              mf_operation operation, int element_size, const void *first,
                              const void *second, void *output) {
    char *y = output;
    MF_WALK(*rows, first_start, second_start) {
        const char *a = (const char *)first + first_start * element_size;
        const char *b = (const char *)second + second_start * element_size;
        MF_UNROLL(1)
        for (int32_t fours = row->count / 4; fours > 0; fours--, y += 4 * element_size) {
            mf_combine_four(p, row, operation, element_size, a, b, y);
            a += 4 * element_size * row->first_step;
            b += 4 * element_size * row->second_step;
        }
        MF_UNROLL(3)
        for (int32_t i = 0; i < row->count % 4; i++, y += element_size) {
            mf_set(y, 0, element_size,
                   mf_combine_small(p, operation, mf_get(a, i * row->first_step, element_size),
                                    mf_get(b, i * row->second_step, element_size)));
        }
    }
}

#endif
