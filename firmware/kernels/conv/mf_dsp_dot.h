/*
 * The innermost loop of DSP convolutions: blocks of 4 positions x 2 channels, until `end`.
 * A step multiplies a pair of values of each position with a pair of weights of each channel.
 * There are at least two steps. Sums are stored as [position][channel].
 *
 *   mf_blocks_int16    values [block][step][4][2], weights int16 [step][channel][2]
 *   mf_blocks_int8     the same values,            weights int8  [step][2][channel]
 *   mf_blocks_sliding  a line of values, in which position p starts at pair p; weights int16
 */
#ifndef MF_DSP_DOT_H
#define MF_DSP_DOT_H

#include "mf_conv_params.h"
#include "mf_dsp_instructions.h"

#if MF_HAS_DSP

/*
 * The loop needs all 14 registers, which no compiler manages, so it is in assembly:
 * r0 values, r1 weights, r2 r3 two pairs of weights, r12 lr two pairs of values, r4-r11 sums.
 * It is unrolled 16 times, and entered part of the way through.
 */
// clang-format off
#define MF_LOAD_INT16 "ldrd r2, r3, [r1], #8 \n"
#define MF_LOAD_INT8  "ldr r3, [r1], #4 \n sxtb16 r2, r3 \n sxtb16 r3, r3, ror #8 \n"

#define MF_FIRST(sum, x, w) "smuad " sum ", " x ", " w "\n"
#define MF_NEXT(sum, x, w)  "smlad " sum ", " x ", " w ", " sum "\n"

#define MF_STEP(load_weights, advance, multiply)                                                   \
    load_weights                                                                                   \
    "ldrd r12, lr, [r0], #" advance "\n"                                                           \
    multiply("r4", "r12", "r2") multiply("r5", "r12", "r3")                                        \
    multiply("r6", "lr", "r2")  multiply("r7", "lr", "r3")                                         \
    "ldrd r12, lr, [r0, #8 - " advance "] \n"                                                      \
    multiply("r8", "r12", "r2") multiply("r9", "r12", "r3")                                        \
    multiply("r10", "lr", "r2") multiply("r11", "lr", "r3")

/* A step takes `advance` bytes of values, `weight_bytes` of weights and `code_bytes` of code. */
#define MF_BLOCKS(name, load_weights, advance, weight_bytes, code_bytes, block_advance)            \
    MF_SHARED __attribute__((naked)) void name(                                                    \
        MF_UNUSED const void *values, MF_UNUSED const void *weights, MF_UNUSED int32_t *sums,      \
        MF_UNUSED int32_t *end, MF_UNUSED int32_t steps) {                                         \
        __asm__(                                                                                   \
            "push {r4-r11, lr} \n"                                                                 \
            "ldr r7, [sp, #36] \n"                /* steps */                                      \
            block_advance                         /* r4: from one block's last step to the next */ \
            "movs r5, #" weight_bytes "\n"                                                         \
            "mla r5, r5, r7, r1 \n"               /* r5: the end of the weights */                 \
            "rsb r7, r7, #1 \n"                                                                    \
            "and r7, r7, #15 \n"                                                                   \
            "movs r8, #" code_bytes "\n"                                                           \
            "adr r6, 2f \n"                                                                        \
            "mla r6, r7, r8, r6 \n"                                                                \
            "adds r6, #1 \n"                      /* r6: where the second step enters the loop */  \
            "push {r1-r6} \n"                                                                      \
            "1: \n"                                                                                \
            MF_STEP(load_weights, advance, MF_FIRST)                                               \
            "ldr pc, [sp, #20] \n"                                                                 \
            ".balign 4 \n"                                                                         \
            "2: .rept 16 \n"                                                                       \
            MF_STEP(load_weights, advance, MF_NEXT)                                                \
            ".endr \n"                                                                             \
            "ldr r2, [sp, #16] \n"                                                                 \
            "cmp r1, r2 \n"                                                                        \
            "bne 2b \n"                                                                            \
            "ldm sp, {r1-r3, r12} \n"             /* weights, sums, end, block advance */          \
            "stm r2!, {r4-r11} \n"                                                                 \
            "str r2, [sp, #4] \n"                                                                  \
            "add r0, r12 \n"                                                                       \
            "cmp r2, r3 \n"                                                                        \
            "bne 1b \n"                                                                            \
            "add sp, #24 \n"                                                                       \
            "pop {r4-r11, pc} \n");                                                                \
    }

MF_BLOCKS(mf_blocks_int16,   MF_LOAD_INT16, "16", "8", "44", "movs r4, #0 \n")
MF_BLOCKS(mf_blocks_int8,    MF_LOAD_INT8,  "16", "4", "52", "movs r4, #0 \n")
MF_BLOCKS(mf_blocks_sliding, MF_LOAD_INT16, "4",  "8", "44", "rsb r4, r7, #4 \n lsls r4, #2 \n")
// clang-format on

#else

/* A step moves on by `advance` values. */
MF_SHARED void mf_blocks(const int16_t *values, const void *weights, int32_t *sums, int32_t *end,
                         int32_t steps, int32_t weight_element_size, int32_t advance) {
    for (; sums < end; sums += 8, values += advance == 8 ? 8 * steps : 8) {
        for (int32_t i = 0; i < 8; i++) {
            const int16_t *x = values + i / 2 * 2;
            int32_t first = i % 2 * weight_element_size, second = first + 2 / weight_element_size;
            uint32_t sum = 0; /* The spare positions of a last block hold anything, and may wrap. */
            for (int32_t s = 0; s < steps; s++) {
                sum += x[s * advance] * mf_get(weights, 4 * s + first, weight_element_size);
                sum += x[s * advance + 1] * mf_get(weights, 4 * s + second, weight_element_size);
            }
            sums[i] = (int32_t)sum;
        }
    }
}

#define mf_blocks_int16(...) mf_blocks(__VA_ARGS__, 2, 8)
#define mf_blocks_int8(...) mf_blocks(__VA_ARGS__, 1, 8)
#define mf_blocks_sliding(...) mf_blocks(__VA_ARGS__, 2, 2)

#endif

#endif
