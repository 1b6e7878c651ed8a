/* Sliding windows, and the way from a network's output to a decision. */
#ifndef MF_STREAM_H
#define MF_STREAM_H

#include "mf_real.h"

/*
 * Drops the oldest `fresh` bytes of each row of `length` bytes, and appends the rows of `source`.
 * Windows slide where they might wrap, since kernels need them in one piece.
 */
MF_INLINE void mf_slide_window(void *window, int32_t rows, int32_t length, int32_t fresh,
                               const void *source) {
    char *bytes = window;
    /* One move serves all rows: what spills into the row before is overwritten next. */
    memmove(bytes, bytes + fresh, (size_t)(rows * length - fresh));
    for (int32_t row = 0; row < rows; row++) {
        memcpy(bytes + (row + 1) * length - fresh, (const char *)source + row * fresh,
               (size_t)fresh);
    }
}

MF_INLINE void mf_store_column(const float *values, float *column, int32_t rows, int32_t pitch) {
    for (int32_t row = 0; row < rows; row++) {
        column[row * pitch] = values[row];
    }
}

MF_INLINE void *mf_align16(void *memory) {
    return (char *)memory + (0 - (uintptr_t)memory) % 16;
}

/*
 * Moves `probabilities` towards the softmax of `logits` by the share `weight`, and returns the
 * likeliest class.
 */
MF_INLINE int mf_update_probabilities(float *probabilities, int classes, float weight,
                                      const void *logits, int element_size, float scale) {
    int32_t top = INT32_MIN;
    for (int i = 0; i < classes; i++) {
        top = mf_max(top, mf_get(logits, i, element_size));
    }
    float total = 0.0f;
    for (int i = 0; i < classes; i++) {
        total += mf_exp(scale * (float)(mf_get(logits, i, element_size) - top));
    }
    int best = 0;
    for (int i = 0; i < classes; i++) {
        const float share = mf_exp(scale * (float)(mf_get(logits, i, element_size) - top)) / total;
        probabilities[i] = (1.0f - weight) * probabilities[i] + weight * share;
        best = probabilities[i] > probabilities[best] ? i : best;
    }
    return best;
}

#endif
