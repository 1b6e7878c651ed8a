/*
 * Running alignment: whitening by the Cholesky factor of the covariance so far. Matrices are lower
 * triangles, packed row by row.
 */
#ifndef MF_ADAPT_H
#define MF_ADAPT_H

#include "mf_real.h"

typedef struct {
    int32_t rows;
    int32_t block;        /* steps between updates */
    float memory_blocks;  /* the most that the covariance stands for */
    float shrinkage;      /* the share by which variances are raised, against noise */
    float most_power;     /* a block counts as no stronger than this times the covariance */
    float least_variance; /* keeps a dead channel from dividing by zero */
} mf_adapt_params;

#define MF_TRIANGLE(rows) ((rows) * ((rows) + 1) / 2)

/* `learned` is the covariance and then its number of blocks. The diagonal holds reciprocals. */
MF_LAYER void mf_cholesky(const mf_adapt_params *p, const float *learned, float *factor) {
    for (int32_t row = 0; row < p->rows; row++) {
        float *own = factor + MF_TRIANGLE(row);
        const float *other = factor;
        for (int32_t column = 0; column <= row; other += ++column) {
            float rest = *learned++;
            if (column == row) {
                rest += p->shrinkage * rest + p->least_variance;
            }
            for (int32_t k = 0; k < column; k++) {
                rest -= own[k] * other[k];
            }
            own[column] = column == row ? 1.0f / mf_sqrt(rest) : rest * other[column];
        }
    }
}

/* Moves the covariance towards that of the block whose products are in `sums`. */
MF_LAYER void mf_learn_block(const mf_adapt_params *p, const float *sums, float *learned) {
    const int32_t count = MF_TRIANGLE(p->rows);
    float power = 0.0f;
    for (int32_t row = 1; row <= p->rows; row++) {
        power += sums[MF_TRIANGLE(row) - 1] / (learned[MF_TRIANGLE(row) - 1] + p->least_variance);
    }
    power /= (float)(p->rows * p->block);
    const float gain = (power > p->most_power ? p->most_power / power : 1.0f) / (float)p->block;
    const float more = learned[count] + 1.0f;
    learned[count] = more < p->memory_blocks ? more : p->memory_blocks;
    const float weight = 1.0f / learned[count];
    for (int32_t i = 0; i < count; i++) {
        learned[i] += weight * (gain * sums[i] - learned[i]);
    }
}

/*
 * Whitens one step in place, by what earlier blocks taught. A block with any step of `bad` signal
 * teaches nothing. `progress` is the steps of this block so far, and whether one was bad.
 */
MF_INLINE void mf_adapt_step(const mf_adapt_params *p, float *values, int32_t bad, float *learned,
                             float *factor, float *sums, int32_t *progress) {
    float *sum = sums;
    for (int32_t row = 0; row < p->rows; row++) {
        const float value = values[row];
        MF_UNROLL(2)
        for (int32_t column = 0; column <= row; column++) {
            *sum++ += value * values[column];
        }
    }
    const float *weight = factor;
    for (int32_t row = 0; row < p->rows; row++) {
        float rest = values[row];
        MF_UNROLL(2)
        for (int32_t column = 0; column < row; column++) {
            rest -= *weight++ * values[column];
        }
        values[row] = rest * *weight++;
    }
    progress[1] |= bad;
    if (++progress[0] == p->block) {
        if (!progress[1]) {
            mf_learn_block(p, sums, learned);
            mf_cholesky(p, learned, factor);
        }
        memset(sums, 0, (size_t)MF_TRIANGLE(p->rows) * sizeof *sums);
        progress[0] = progress[1] = 0;
    }
}

/* Whitens (rows, columns) in place. `bad` has a bit for each column, and `step` is room for one. */
MF_INLINE void mf_adapt(const mf_adapt_params *p, float *values, int32_t columns, uint32_t bad,
                        float *step, float *learned, float *factor, float *sums,
                        int32_t *progress) {
    for (int32_t column = 0; column < columns; column++, bad >>= 1) {
        for (int32_t row = 0; row < p->rows; row++) {
            step[row] = values[row * columns + column];
        }
        mf_adapt_step(p, step, (int32_t)(bad & 1), learned, factor, sums, progress);
        for (int32_t row = 0; row < p->rows; row++) {
            values[row * columns + column] = step[row];
        }
    }
}

/* FNV-1a over the words of `learned`, from a `seed` that differs between models. */
MF_INLINE uint32_t mf_check_learned(const float *learned, int32_t count, uint32_t seed) {
    for (int32_t i = 0; i < count; i++) {
        seed = (seed ^ mf_bits(learned[i])) * 16777619u;
    }
    return seed;
}

#endif
