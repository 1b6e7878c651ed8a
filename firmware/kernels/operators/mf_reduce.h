/* Reductions over any axes. `kept` walks to the first input of each output, `reduced` from it. */
#ifndef MF_REDUCE_H
#define MF_REDUCE_H

#include "mf_fixed.h"
#include "mf_walk.h"

typedef struct {
    int32_t offset; /* what the inputs' zero points take from each sum */
    mf_scaling scaling;
    int32_t output_zero;
    int32_t low, high;
} mf_sum_params;

/* A sum, or a mean if the scaling includes the division. */
MF_INLINE void mf_sum(const mf_sum_params *p, const mf_walk *kept, const mf_walk *reduced,
                      int element_size, const void *input, void *output) {
    MF_WALK(*kept, start, index) {
        uint32_t sum = (uint32_t)p->offset;
        MF_WALK(*reduced, step, position) {
            sum += (uint32_t)mf_get(input, start + step, element_size);
        }
        int32_t y = mf_scale((int32_t)sum, p->scaling) + p->output_zero;
        mf_set(output, index, element_size, mf_clamp(y, p->low, p->high));
    }
}

/*
 * The greatest value for `sign` 1 and the least for -1. With an `index_element_size` of 4 or 8
 * bytes, its first position instead.
 */
MF_INLINE void mf_extreme(const mf_walk *kept, const mf_walk *reduced, int sign,
                          int index_element_size, int element_size, const void *input,
                          void *output) {
    MF_WALK(*kept, start, index) {
        int32_t best = INT32_MIN, best_position = 0;
        MF_WALK(*reduced, step, position) {
            int32_t value = sign * mf_get(input, start + step, element_size);
            if (value > best) {
                best = value;
                best_position = position;
            }
        }
        if (index_element_size == 8) {
            ((int64_t *)output)[index] = best_position;
        } else if (index_element_size == 4) {
            ((int32_t *)output)[index] = best_position;
        } else {
            mf_set(output, index, element_size, sign * best);
        }
    }
}

#endif
