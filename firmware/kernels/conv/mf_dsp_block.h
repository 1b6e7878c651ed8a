/*
 * The innermost loop of DSP convolutions: the sums of 4 positions x 2 channels. Each step takes
 * `values` of each position, and weights of both channels. Two int32 come before the weights: the
 * values at which the channels' sums start.
 *
 *   form           a step's values                  a step's weights
 *   MF_INT16       int16 [position][2]              int16 [channel][2]
 *   MF_INT8        the same                         int8 [2][channel]
 *   MF_OVERLAID    [evens, odds][position][2]       int16 [channel][2], each 256 * even + odd
 *   MF_SLIDING     a line: position p is at pair p  int16 [channel][2]
 *
 * MF_OVERLAID keeps four int8 weights in a word, and unpacks only two of them. Of two neighbouring
 * values, `even` is kept as it is and `odd` as 256 * odd + 127 - even (mf_overlaid_odds). Then
 *
 *     (256 w_even + w_odd) even + w_odd (256 odd + 127 - even)
 *         = 256 (w_even even + w_odd odd) + 127 w_odd
 *
 * so a sum comes out 256 times too large, beside a constant that its start takes out.
 */
#ifndef MF_DSP_BLOCK_H
#define MF_DSP_BLOCK_H

#include "mf_conv_params.h"
#include "mf_dsp_instructions.h"

MF_INLINE int32_t mf_step_value_words(mf_weight_form form) {
    return form == MF_OVERLAID ? 8 : form == MF_SLIDING ? 1 : 4;
}

MF_INLINE int32_t mf_step_weight_words(mf_weight_form form) {
    return form == MF_INT8 ? 1 : 2;
}

/* What the assembly below computes. The spare positions of a last block hold anything, and wrap. */
MF_SHARED void mf_block_in_c(mf_weight_form form, int32_t steps, const uint32_t *weights,
                             const void *values, int32_t *sums) {
    for (int32_t i = 0; i < 8; i++) {
        int32_t channel = i % 2, sum = (int32_t)weights[channel];
        for (int32_t step = 0; step < steps; step++) {
            const uint32_t *w = weights + 2 + step * mf_step_weight_words(form);
            const void *x = mf_read_at(values, step * mf_step_value_words(form) + i / 2, 4);
            uint32_t pair = form == MF_INT8 ? mf_even_bytes(*w >> 8 * channel) : w[channel];
            sum = mf_smlad(mf_load_word(x), pair, sum);
            if (form == MF_OVERLAID) {
                sum = mf_smlad(mf_load_word(mf_read_at(x, 4, 4)), mf_even_bytes(pair), sum);
            }
        }
        sums[i] = sum;
    }
}

#if MF_HAS_ASSEMBLY

/*
 * r0-r6 and r8 are the sums, r10 points to values and r11 to weights. r7 and r9 hold a pair of
 * weights of each channel, and r12 and lr a pair of values of two positions. Single loads in a row
 * take a cycle each and one more, so a run of four beats two loads of two.
 */
// clang-format off
#define MF_PRODUCTS(a, b, c, d, from_a, from_b, from_c, from_d)                                    \
    "smlad " a ", r12, r7, " from_a "\n smlad " b ", r12, r9, " from_b "\n"                        \
    "smlad " c ", lr, r7, " from_c "\n smlad " d ", lr, r9, " from_d "\n"
#define MF_START(load_last_two)                                                                    \
    MF_PRODUCTS("r0", "r1", "r2", "r3", "r6", "r8", "r6", "r8") load_last_two                      \
    MF_PRODUCTS("r4", "r5", "r6", "r8", "r6", "r8", "r6", "r8")
#define MF_CONTINUE(load_last_two)                                                                      \
    MF_PRODUCTS("r0", "r1", "r2", "r3", "r0", "r1", "r2", "r3") load_last_two                      \
    MF_PRODUCTS("r4", "r5", "r6", "r8", "r4", "r5", "r6", "r8")

#define MF_TWO_WEIGHTS "ldr r7, [r11], #4 \n ldr r9, [r11], #4 \n"
#define MF_TWO_VALUES  "ldr r12, [r10], #4 \n ldr lr, [r10], #4 \n"
#define MF_TWO_MORE    "ldm r10!, {r12, lr} \n"

#define MF_STEP_INT16(multiply) MF_TWO_WEIGHTS MF_TWO_VALUES multiply(MF_TWO_MORE)
#define MF_STEP_INT8(multiply)                                                                     \
    "ldr r9, [r11], #4 \n" MF_TWO_VALUES "sxtb16 r7, r9 \n sxtb16 r9, r9, ror #8 \n"               \
    multiply(MF_TWO_MORE)
#define MF_STEP_OVERLAID(multiply)                                                                 \
    MF_STEP_INT16(multiply) "sxtb16 r7, r7 \n sxtb16 r9, r9 \n" MF_TWO_MORE MF_CONTINUE(MF_TWO_MORE)
#define MF_STEP_SLIDING(multiply)                                                                  \
    MF_TWO_WEIGHTS "ldr r12, [r10], #4 \n ldr lr, [r10] \n" multiply("ldrd r12, lr, [r10, #4] \n")

/* Written out, not as .rept, since the compiler counts lines to know how far a jump can reach. */
#define MF_NTH(step, n)                                                                            \
    ".if " #n " == %c[skipped] \n 2: \n .endif \n .if " #n " < %c[unrolled] \n"                    \
    step(MF_CONTINUE) ".endif \n"
#define MF_SIXTEEN(step)                                                                           \
    MF_NTH(step, 0)  MF_NTH(step, 1)  MF_NTH(step, 2)  MF_NTH(step, 3)                             \
    MF_NTH(step, 4)  MF_NTH(step, 5)  MF_NTH(step, 6)  MF_NTH(step, 7)                             \
    MF_NTH(step, 8)  MF_NTH(step, 9)  MF_NTH(step, 10) MF_NTH(step, 11)                            \
    MF_NTH(step, 12) MF_NTH(step, 13) MF_NTH(step, 14) MF_NTH(step, 15)

/* A first step, then a loop of the others, whose first turn skips those that are too many. */
#define MF_BLOCK(step)                                                                             \
    __asm__ volatile(                                                                              \
        MF_SAVE_R7_R9                                                                              \
        ".if %c[loops] \n"                                                                         \
        "    movw r12, %[value_bytes] \n add r12, r10 \n str r12, [sp, #-4]! \n .balign 4 \n"      \
        ".endif \n"                                                                                \
        "ldr r6, [r11], #4 \n ldr r8, [r11], #4 \n"                                                \
        step(MF_START)                                                                             \
        ".if %c[skipped] \n b.w 2f \n .endif \n"                                                   \
        "1: \n" MF_SIXTEEN(step)                                                                   \
        ".if %c[loops] \n"                                                                         \
        "    ldr r12, [sp] \n cmp r10, r12 \n bne 1b \n add sp, #4 \n"                             \
        ".endif \n"                                                                                \
        MF_RESTORE_R7_R9                                                                           \
        : "=r"(s0), "=r"(s1), "=r"(s2), "=r"(s3), "=r"(s4), "=r"(s5), "=r"(s6), "=r"(s7),          \
          "+r"(x), "+r"(w)                                                                         \
        : [loops] "i"(turns > 1), [unrolled] "i"(unrolled),                                        \
          [skipped] "i"(turns * unrolled - (steps - 1)),                                           \
          [value_bytes] "i"(4 * steps * mf_step_value_words(form))                                 \
        : "r12", "lr", "cc", "memory")
// clang-format on

MF_INLINE const uint32_t *mf_block_in_assembly(mf_weight_form form, int32_t steps, int32_t unroll,
                                               const uint32_t *weights, const void *values,
                                               int32_t *sums) {
    int32_t turns = mf_max((steps - 2 + unroll) / unroll, 1);
    int32_t unrolled = (steps - 2 + turns) / turns;
    register int32_t s0 __asm__("r0"), s1 __asm__("r1"), s2 __asm__("r2"), s3 __asm__("r3");
    register int32_t s4 __asm__("r4"), s5 __asm__("r5"), s6 __asm__("r6"), s7 __asm__("r8");
    register const void *x __asm__("r10") = values;
    register const uint32_t *w __asm__("r11") = weights;
    if (form == MF_INT16) {
        MF_BLOCK(MF_STEP_INT16);
    } else if (form == MF_INT8) {
        MF_BLOCK(MF_STEP_INT8);
    } else if (form == MF_OVERLAID) {
        MF_BLOCK(MF_STEP_OVERLAID);
    } else {
        MF_BLOCK(MF_STEP_SLIDING);
    }
    sums[0] = s0, sums[1] = s1, sums[2] = s2, sums[3] = s3;
    sums[4] = s4, sums[5] = s5, sums[6] = s6, sums[7] = s7;
    return w;
}

#endif

#define MF_CHANNEL_WORDS 3

/* A channel whose multiplier, shift and offset follow its weights, and so need no pointer. */
MF_INLINE mf_channel mf_channel_at(const mf_conv_params *p, int32_t index, const void *words) {
    mf_channel channel = mf_channel_of(&p->output, index);
    channel.multiplier = (int32_t)mf_load_aligned(words);
    channel.shift = (int32_t)mf_load_aligned(mf_read_at(words, 1, 4));
    channel.offset = (int32_t)mf_load_aligned(mf_read_at(words, 2, 4));
    MF_IN_ORDER();
    return channel;
}

/*
 * mf_finish for up to eight sums that lie `step` apart, into one channel of neighbouring positions.
 * The table's loads are quicker in a row.
 */
MF_INLINE void mf_finish_positions(const mf_conv_params *p, const mf_channel *channel,
                                   const int32_t *sums, int32_t step, int32_t count, void *out) {
    const mf_output *o = &p->output;
    int32_t values[8];
    MF_UNROLL(8)
    for (int32_t i = 0; i < count; i++) {
        values[i] = mf_activate(o, channel, sums[i * step]);
        MF_HERE(values[i]);
    }
    if (o->table) {
        const void *middle = mf_read_at(o->table, 128, o->element_size);
        MF_HERE(middle);
        MF_UNROLL(8)
        for (int32_t i = 0; i < count; i++) {
            values[i] = mf_get(middle, values[i], o->element_size);
        }
    }
    MF_IN_ORDER();
    MF_UNROLL(8)
    for (int32_t i = 0; i < count; i++) {
        mf_set(out, i * p->out_channels, o->element_size, values[i]);
    }
}

/* Gives the sums [position][channel] of `p->depth` products, and returns the weights that follow.
 */
MF_INLINE const uint32_t *mf_block(const mf_conv_params *p, const uint32_t *weights,
                                   const void *values, int32_t *sums) {
    int32_t steps = p->depth / (p->form == MF_OVERLAID ? 4 : 2);
#if MF_HAS_ASSEMBLY
    if (__builtin_constant_p(steps) && __builtin_constant_p(p->unroll)) {
        return mf_block_in_assembly(p->form, steps, p->unroll, weights, values, sums);
    }
#endif
    mf_block_in_c(p->form, steps, weights, values, sums);
    return weights + 2 + steps * mf_step_weight_words(p->form);
}

#endif
