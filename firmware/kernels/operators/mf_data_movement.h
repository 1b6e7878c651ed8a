/* Data movement, which changes no value. Every index and size is in bytes. */
#ifndef MF_DATA_MOVEMENT_H
#define MF_DATA_MOVEMENT_H

#include "mf_walk.h"

/* Copies runs of `run` bytes: the walk's first index is the input's, its second the output's. */
MF_INLINE void mf_copy(const mf_walk *walk, int32_t run, const void *input, int32_t input_start,
                       void *output, int32_t output_start) {
    const char *restrict source = (const char *)input + input_start;
    char *restrict target = (char *)output + output_start;
    MF_WALK(*walk, from, to) {
        memcpy(target + to, source + from, (size_t)run);
    }
}

/* Copies `rows` rows of `run` bytes to their places in a wider array. */
MF_SHARED void mf_insert(int32_t rows, int32_t run, const void *input, void *output, int32_t start,
                         int32_t stride) {
    for (int32_t row = 0; row < rows; row++) {
        memcpy((char *)output + start + row * stride, (const char *)input + row * run, (size_t)run);
    }
}

MF_INLINE void mf_fill(int32_t count, int element_size, int32_t value, void *output) {
    if (element_size == 1 || value == 0) {
        memset(output, (int)value, (size_t)(count * element_size));
        return;
    }
    for (int32_t i = 0; i < count; i++) {
        int16_t narrow = (int16_t)value;
        memcpy((char *)output + i * element_size, element_size == 2 ? (void *)&narrow : &value,
               (size_t)element_size);
    }
}

/* Run (i, j, k) of the output starts at offsets[0][i] + offsets[1][j] + offsets[2][k]. */
typedef struct {
    int32_t counts[3];
    const int32_t *offsets[3];
} mf_gather_params;

MF_INLINE void mf_gather(const mf_gather_params *p, int32_t run, const void *input, void *output) {
    char *target = (char *)output;
    for (int32_t i = 0; i < p->counts[0]; i++) {
        for (int32_t j = 0; j < p->counts[1]; j++) {
            int32_t start = p->offsets[0][i] + p->offsets[1][j];
            for (int32_t k = 0; k < p->counts[2]; k++, target += run) {
                memcpy(target, (const char *)input + (start + p->offsets[2][k]), (size_t)run);
            }
        }
    }
}

#endif
