/* Sliding windows. */
#ifndef MF_STREAM_H
#define MF_STREAM_H

#include "mf_real.h"

/* Hides where a value came from, so that the compiler cannot turn its loop into a library call. */
#if defined(__GNUC__)
#define MF_OPAQUE(value) __asm__("" : "+r"(value))
#else
#define MF_OPAQUE(value)
#endif

/* memmove towards lower addresses. Small C libraries move a byte at a time. */
MF_INLINE void mf_move_down(char *to, const char *from, int32_t bytes) {
#if defined(__ARM_FEATURE_UNALIGNED)
    int32_t at = 0;
    MF_UNROLL(4)
    for (; at < bytes - 3; at += 4) {
        uint32_t word;
        memcpy(&word, from + at, sizeof word);
        MF_OPAQUE(word);
        memcpy(to + at, &word, sizeof word);
    }
    MF_UNROLL(3)
    for (; at < bytes; at++) {
        to[at] = from[at];
    }
#else
    memmove(to, from, (size_t)bytes);
#endif
}

/* Moves each row of `length` bytes down by `fresh`. What spills into the row before is stale. */
MF_INLINE void mf_shift_window(void *window, int32_t rows, int32_t length, int32_t fresh) {
    mf_move_down(window, (char *)window + fresh, rows * length - fresh);
}

/*
 * Drops the oldest `fresh` bytes of each row of `length` bytes, and appends the rows of `source`.
 * Windows slide where they might wrap, since kernels need them in one piece.
 */
MF_INLINE void mf_slide_window(void *window, int32_t rows, int32_t length, int32_t fresh,
                               const void *source) {
    mf_shift_window(window, rows, length, fresh);
    for (int32_t row = 0; row < rows; row++) {
        mf_move_down((char *)window + (row + 1) * length - fresh,
                     (const char *)source + row * fresh, fresh);
    }
}

MF_INLINE void mf_store_column(const float *restrict values, float *restrict column, int32_t rows,
                               int32_t pitch) {
    MF_UNROLL(32)
    for (int32_t row = 0; row < rows; row++) {
        column[row * pitch] = values[row];
    }
}

MF_INLINE void mf_store_rows(const float *in, float *out, int32_t rows, int32_t columns,
                             int32_t in_pitch, int32_t out_pitch) {
    for (int32_t column = 0; column < columns; column++) {
        for (int32_t row = 0; row < rows; row++) {
            out[row * out_pitch + column] = in[row * in_pitch + column];
        }
    }
}

MF_INLINE void *mf_align16(void *memory) {
    return (char *)memory + (0 - (uintptr_t)memory) % 16;
}

#endif
