/* Nested loops that step through two arrays at once, each with strides of its own. */
#ifndef MF_WALK_H
#define MF_WALK_H

#include "mf_base.h"

typedef struct {
    int32_t count;
    int32_t first_step;
    int32_t second_step;
} mf_axis;

/* Outermost axis first. Unused axes count 1, and vanish when the walk is a constant. */
typedef struct {
    mf_axis axes[5];
} mf_walk;

#define MF_ALONG(axis, first, first_start, second, second_start)                                   \
    for (int32_t first##_left = (axis).count, first = (first_start), second = (second_start);      \
         first##_left > 0;                                                                         \
         first##_left--, first += (axis).first_step, second += (axis).second_step)

/* Heads a loop in which `first` and `second` are the indices into the two arrays. */
#define MF_WALK(walk, first, second)                                                               \
    MF_ALONG((walk).axes[0], first##0, 0, second##0, 0)                                            \
    MF_ALONG((walk).axes[1], first##1, first##0, second##1, second##0)                             \
    MF_ALONG((walk).axes[2], first##2, first##1, second##2, second##1)                             \
    MF_ALONG((walk).axes[3], first##3, first##2, second##3, second##2)                             \
    MF_ALONG((walk).axes[4], first, first##3, second, second##3)

/* `count` windows of `taps` along an axis of `size`; the first starts `padding` before it. */
typedef struct {
    int32_t size, count, taps, stride, padding;
} mf_window;

#endif
