/*
 * Products of two matrices that may both be computed at run time, as in attention. A panel of the
 * second one's columns is laid out as int16 lines, less the zero point. Each row of the first is
 * laid out likewise, and multiplied with a few of them at a time.
 */
#ifndef MF_MATMUL_H
#define MF_MATMUL_H

#include "mf_dsp_instructions.h"
#include "mf_vector.h"
#include "mf_walk.h"

/* `count` rows of the first matrix or columns of the second, `step` values apart. */
typedef struct {
    int32_t count, step, depth_step;
    int32_t zero, element_size;
} mf_factor;

typedef struct {
    mf_factor first, second;
    int32_t depth;
    int32_t line;  /* the depth, with zeros that fill the last pair or vector */
    int32_t panel; /* columns that scratch memory holds beside a row: all, or a multiple of 4 */
    int32_t output_zero;
    mf_scaling scaling;
} mf_matmul_params;

/* The output has the type of the first matrix. Sums of int8 products wrap at 32 bits. */
MF_INLINE void mf_matmul_finish(const mf_matmul_params *p, int element_size, int64_t sum,
                                void *output, int32_t index) {
    if (element_size == 1) {
        int small = p->depth < 1 << 14;
        int32_t y =
            small ? mf_scale_small((int32_t)sum, p->scaling) : mf_scale((int32_t)sum, p->scaling);
        mf_set(output, index, 1, mf_saturate(y + p->output_zero, INT8_MIN, INT8_MAX));
    } else {
        int32_t y = mf_requantize_int64(sum, p->scaling.multiplier, p->scaling.shift);
        mf_set(output, index, 2, mf_saturate(y, INT16_MIN, INT16_MAX));
    }
}

/* Lays out the row or column that starts at index `start`. */
MF_INLINE void mf_lay_out_line(const mf_matmul_params *p, const mf_factor *f, const void *matrix,
                               int32_t start, int16_t *line) {
    const char *values = (const char *)matrix + start * f->element_size;
    int32_t k = 0;
#if defined(__ARM_FEATURE_MVE)
    for (; f->depth_step == 1 && k < (p->depth & ~7); k += 8) {
        const void *from = values + k * f->element_size;
        int16x8_t eight = f->element_size == 1 ? vldrbq_s16(from) : vldrhq_s16(from);
        vstrhq_s16(line + k, vsubq_n_s16(eight, (int16_t)f->zero));
    }
#endif
    MF_UNROLL(4)
    for (; k < p->depth; k++) {
        line[k] = (int16_t)(mf_get(values, k * f->depth_step, f->element_size) - f->zero);
    }
}

/* Adds the products of a row with `count` columns, at most four, to their sums. */
MF_INLINE void mf_multiply_lines(const mf_matmul_params *p, const int16_t *row,
                                 const int16_t *columns, int32_t count, int64_t *sums) {
    int wide = p->first.element_size == 2;
#if defined(__ARM_FEATURE_MVE)
    if (p->line % 8 == 0) {
        MF_UNROLL(4)
        for (int32_t k = 0; k < p->line; k += 8) {
            int16x8_t a = vldrhq_s16(row + k);
            MF_UNROLL(4)
            for (int32_t j = 0; j < count; j++) {
                int16x8_t b = vldrhq_s16(columns + j * p->line + k);
                sums[j] =
                    wide ? vmlaldavaq_s16(sums[j], a, b) : vmladavaq_s16((int32_t)sums[j], a, b);
            }
        }
        return;
    }
#endif
#if MF_HAS_DSP
    MF_HERE(columns);
    MF_UNROLL(8)
    for (int32_t k = 0; k < p->line; k += 2) {
        uint32_t a = mf_load_aligned(row + k), b[4] = {0, 0, 0, 0};
        MF_UNROLL(4)
        for (int32_t j = 0; j < count; j++) {
            b[j] = mf_load_aligned(columns + j * p->line + k);
        }
        MF_UNROLL(4)
        for (int32_t j = 0; j < count; j++) {
            sums[j] = wide ? mf_smlald(a, b[j], sums[j]) : mf_smlad(a, b[j], (int32_t)sums[j]);
        }
    }
#else
    MF_UNROLL(2)
    for (int32_t k = 0; k < p->depth; k++) {
        MF_UNROLL(4)
        for (int32_t j = 0; j < count; j++) {
            int32_t product = row[k] * columns[j * p->line + k];
            sums[j] = wide ? sums[j] + product : (int32_t)sums[j] + product;
        }
    }
#endif
}

MF_INLINE void mf_matmul_block(const mf_matmul_params *p, const int16_t *row,
                               const int16_t *columns, int32_t count, void *output) {
    int64_t sums[4] = {0, 0, 0, 0};
    mf_multiply_lines(p, row, columns, count, sums);
    MF_UNROLL(4)
    for (int32_t j = 0; j < count; j++) {
        mf_matmul_finish(p, p->first.element_size, sums[j], output, j);
    }
}

/* Computes a row's outputs for the `count` columns of a panel. */
MF_INLINE void mf_matmul_row(const mf_matmul_params *p, const int16_t *row, const int16_t *columns,
                             int32_t count, char *output) {
    /* Eight registers for 64-bit sums would leave too few for loads in a row. */
    int32_t block = p->first.element_size == 2 ? 2 : 4, rest = p->second.count % block;
    MF_UNROLL(1)
    for (; count >= block; count -= block) {
        mf_matmul_block(p, row, columns, block, output);
        columns += block * p->line;
        output += block * p->first.element_size;
    }
    if (rest && count) {
        mf_matmul_block(p, row, columns, rest, output);
    }
}

/* `batches` walks to the start of each pair of matrices. */
MF_INLINE void mf_matmul(const mf_matmul_params *p, const mf_walk *batches, const void *first,
                         const void *second, void *output, void *scratch) {
    int16_t *row = scratch, *columns = row + p->line;
    int32_t width = p->second.count, element_size = p->first.element_size;
    char *matrix = output;
    for (int32_t i = 0; i <= p->panel; i++) {
        for (int32_t k = p->depth; k < p->line; k++) {
            row[i * p->line + k] = 0;
        }
    }
    MF_WALK(*batches, a, b) {
        for (int32_t x = 0; x < width; x += p->panel) {
            int32_t count = mf_min(p->panel, width - x);
            MF_UNROLL(1)
            for (int32_t j = 0; j < count; j++) {
                mf_lay_out_line(p, &p->second, second, b + (x + j) * p->second.step,
                                columns + j * p->line);
            }
            MF_UNROLL(1)
            for (int32_t y = 0; y < p->first.count; y++) {
                mf_lay_out_line(p, &p->first, first, a + y * p->first.step, row);
                mf_matmul_row(p, row, columns, count, matrix + (y * width + x) * element_size);
            }
        }
        matrix += p->first.count * width * element_size;
    }
}

/*
 * With no scratch memory: for products too small to repay it, or too deep. Small ones share one
 * copy of this, in which only the element sizes are constants.
 */
MF_INLINE void mf_matmul_direct(const mf_matmul_params *p, const mf_walk *batches, int first_size,
                                int second_size, const void *first, const void *second,
                                void *output) {
    const mf_axis rows = {p->first.count, p->first.step, 0},
                  columns = {p->second.count, 0, p->second.step};
    const mf_axis depth = {p->depth, p->first.depth_step, p->second.depth_step};
    int32_t index = 0;
    MF_WALK(*batches, first_start, second_start)
    MF_ALONG(rows, row, first_start, matrix, second_start)
    MF_ALONG(columns, same_row, row, column, matrix) {
        int64_t sum = 0;
        MF_UNROLL(4)
        MF_ALONG(depth, a, same_row, b, column) {
            sum += (mf_get(first, a, first_size) - p->first.zero) *
                   (mf_get(second, b, second_size) - p->second.zero);
        }
        mf_matmul_finish(p, first_size, sum, output, index++);
    }
}

#endif
