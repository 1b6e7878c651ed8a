/* Sliding windows. */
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

#endif
