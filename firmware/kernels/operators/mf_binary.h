/* Functions of two values, with broadcasting. The output may replace an input of its size. */
#ifndef MF_BINARY_H
#define MF_BINARY_H

#include "mf_newton.h"
#include "mf_walk.h"

typedef enum {
    MF_ADD,
    MF_SUB,
    MF_SQUARED_DIFFERENCE,
    MF_MUL,
    MF_DIV,
    MF_PRELU,
    MF_MAXIMUM,
    MF_MINIMUM
} mf_operation;

typedef struct {
    int32_t first_zero, second_zero, output_zero;
    int32_t low, high;
    mf_scaling output;
    /* Sums and differences bring both inputs to one scale, with `headroom` more bits. */
    int32_t headroom;
    mf_scaling first, second;
} mf_binary_params;

MF_INLINE int32_t mf_combine(const mf_binary_params *p, mf_operation operation, int32_t a,
                             int32_t b) {
    if (operation == MF_MAXIMUM || operation == MF_MINIMUM) {
        return operation == MF_MAXIMUM ? mf_max(a, b) : mf_min(a, b);
    }
    a -= p->first_zero;
    b -= p->second_zero;
    int32_t y;
    if (operation == MF_MUL) {
        y = mf_scale(a * b, p->output);
    } else if (operation == MF_DIV) {
        y = mf_divide(a, b, p->output);
    } else if (operation == MF_PRELU) {
        y = a >= 0 ? mf_scale(a, p->first) : mf_scale(a * b, p->output);
    } else {
        a = mf_scale(mf_shift_left(a, p->headroom), p->first);
        b = mf_scale(mf_shift_left(b, p->headroom), p->second);
        y = operation == MF_ADD ? a + b : a - b;
        y = mf_scale(operation == MF_SQUARED_DIFFERENCE ? y * y : y, p->output);
    }
    return mf_clamp(y + p->output_zero, p->low, p->high);
}

MF_INLINE void mf_binary(const mf_binary_params *p, const mf_walk *walk, mf_operation operation,
                         int element_size, const void *first, const void *second, void *output) {
    int32_t index = 0;
    MF_WALK(*walk, a, b) {
        int32_t y = mf_combine(p, operation, mf_get(first, a, element_size),
                               mf_get(second, b, element_size));
        mf_set(output, index++, element_size, y);
    }
}

#endif
