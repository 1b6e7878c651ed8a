/* Functions of one value. Each may work in place if its output is no wider than its input. */
#ifndef MF_UNARY_H
#define MF_UNARY_H

#include "mf_fixed.h"

/* Any function of a byte: `table` has 256 entries of `element_size` bytes, from the least input up.
 */
MF_INLINE void mf_table(const void *table, int32_t count, int is_signed, int element_size,
                        const void *input, void *output) {
    const char *zero = (const char *)table + (is_signed ? 128 * element_size : 0);
    MF_UNROLL(4)
    for (int32_t i = 0; i < count; i++) {
        int32_t x = is_signed ? ((const int8_t *)input)[i] : ((const uint8_t *)input)[i];
        memcpy((char *)output + i * element_size, zero + x * element_size, (size_t)element_size);
    }
}

/* A straight line through 513 knots, one for each 128 steps of an int16. */
MF_INLINE int32_t mf_interpolate(const int16_t *knots, int32_t x) {
    const int16_t *knot = knots + 256 + (x >> 7);
    return knot[0] + (((knot[1] - knot[0]) * (x & 127) + 64) >> 7);
}

/*
 * Any function of an int16: interpolation, plus corrections where that is not exact. Segment s has
 * 128 signed corrections of starts[s + 1] - starts[s] bits, from bit 128 * starts[s] on.
 */
typedef struct {
    int32_t count;
    const int16_t *knots;
    const uint16_t *starts;
    const uint8_t *corrections;
} mf_activation_params;

MF_INLINE int32_t mf_correction(const mf_activation_params *p, int32_t x) {
    const uint16_t *start = p->starts + 256 + (x >> 7);
    int32_t bits = start[1] - start[0];
    int32_t position = 128 * start[0] + (x & 127) * bits;
    const uint8_t *bytes = p->corrections + (position >> 3);
    uint32_t word = bytes[0] | (uint32_t)bytes[1] << 8 | (uint32_t)bytes[2] << 16;
    return bits == 0 ? 0 : (int32_t)(word << (32 - bits - (position & 7))) >> (32 - bits);
}

MF_INLINE void mf_activation_int16(const mf_activation_params *p, int element_size,
                                   const int16_t *input, void *output) {
    for (int32_t i = 0; i < p->count; i++) {
        int32_t y = mf_interpolate(p->knots, input[i]);
        mf_set(output, i, element_size, p->starts ? y + mf_correction(p, input[i]) : y);
    }
}

/* Two straight lines that meet at zero: a change of scale, the ReLU family, the magnitude. */
typedef struct {
    int32_t count;
    int32_t input_zero, output_zero;
    mf_scaling positive, negative;
    int32_t low, high;
} mf_rescale_params;

MF_INLINE void mf_rescale(const mf_rescale_params *p, int magnitude, int element_size,
                          const int16_t *input, void *output) {
    for (int32_t i = 0; i < p->count; i++) {
        int32_t x = input[i] - p->input_zero;
        int32_t y = x >= 0 ? mf_scale(x, p->positive) : mf_scale(magnitude ? -x : x, p->negative);
        mf_set(output, i, element_size, mf_clamp(y + p->output_zero, p->low, p->high));
    }
}

/* `table` holds 2^16 * sigmoid(i / 24) for i below 256, and tanh(x) is 2 * sigmoid(2x) - 1. */
typedef struct {
    int32_t count;
    int32_t multiplier, shift;
    const uint16_t *table;
} mf_sigmoid_params;

MF_INLINE void mf_sigmoid(const mf_sigmoid_params *p, int is_tanh, const int16_t *input,
                          int16_t *output) {
    const int32_t bits = is_tanh ? 8 : 9;
    for (int32_t i = 0; i < p->count; i++) {
        int32_t x = (input[i] * p->multiplier + (int32_t)((1u << p->shift) >> 1)) >> p->shift;
        int32_t magnitude = x < 0 ? -x : x;
        int32_t y = is_tanh ? 0xFFFF00 : 0x1FFFC00;
        if (magnitude >> bits < 255) {
            const uint16_t *knot = p->table + (magnitude >> bits);
            y = ((int32_t)knot[0] << bits) + (knot[1] - knot[0]) * (magnitude & ((1 << bits) - 1));
        }
        if (x < 0) {
            y = (0x10000 << bits) - 1 - y;
        }
        output[i] = (int16_t)(is_tanh ? (y - 0x800000 + 128) >> 8 : (y + 512) >> 10);
    }
}

#endif
