/*
 * int8 FIR filters with four multiplications in each SMLAL. With s = MF_FIELD,
 *
 *     (x0 + x1 s) (w1 + w0 s) = x0 w1 + (x0 w0 + x1 w1) s + x1 w0 s^2
 *
 * Summed over a filter's pairs of taps, the middle field is the output at x0, and the low and high
 * fields are halves of the outputs before and after it. The fields stay apart while the sizes of
 * the taps add up to less than 2^13, and every second one's to less than 2^12, which the exporter
 * checks. Line and weights are such words.
 */
#ifndef MF_DSP_FIR_H
#define MF_DSP_FIR_H

#include "mf_dsp_block.h"

#if MF_HAS_ASSEMBLY
/*
 * r0-r5 are three sums, r10 points to the line and r11 to the weights. Two words of taps, in r7 and
 * r9, meet four words of the line, of which `a` and `b` are left from the step before.
 */
// clang-format off
#define MF_TAP_WORDS(n, a, b, c, d)                                                                \
    ".if " #n " < %c[words] \n"                                                                    \
    "    ldr r7, [r11, #4 * (" #n ")] \n ldr " c ", [r10, #4 * (" #n ") + 8] \n"                   \
    "    .if " #n " + 1 < %c[words] \n"                                                            \
    "        ldr r9, [r11, #4 * (" #n ") + 4] \n ldr " d ", [r10, #4 * (" #n ") + 12] \n"          \
    "        smlal r0, r1, " b ", r9 \n smlal r2, r3, " c ", r9 \n smlal r4, r5, " d ", r9 \n"     \
    "    .endif \n"                                                                                \
    "    smlal r0, r1, " a ", r7 \n smlal r2, r3, " b ", r7 \n smlal r4, r5, " c ", r7 \n"         \
    ".endif \n"
#define MF_FOUR_WORDS(n)                                                                           \
    MF_TAP_WORDS(n, "r6", "r8", "r12", "lr") MF_TAP_WORDS(n + 2, "r12", "lr", "r6", "r8")
#define MF_SIXTEEN_WORDS(n)                                                                        \
    MF_FOUR_WORDS(n) MF_FOUR_WORDS(n + 4) MF_FOUR_WORDS(n + 8) MF_FOUR_WORDS(n + 12)
/* Turns a sum into two outputs, which start at r8, and leaves its low field in r6. */
#define MF_FIELDS(low, high, shift_high)                                                                 \
    "lsl r12, " high ", #22 \n orr r12, r12, " low ", lsr #10 \n"                                  \
    shift_high "add " high ", r8, " high ", lsl %[shift] \n"                                             \
    "ubfx r6, " low ", #0, #21 \n add " low ", r8, r12, lsr #11 - %c[shift] \n"
// clang-format on
#endif

/*
 * Gives six sums of a filter of up to 64 words, times 2^sum_shift. The last one lacks the low field
 * of the pair after them, and their own first low field is returned. The fields start at 2^19,
 * 2^20 and 2^19, so that none borrows and the low one's top bit is clear. Each output is thus 2^20
 * too large, which the start value after the weights takes out again.
 */
MF_INLINE uint32_t mf_six_sums(const mf_conv_params *p, const int32_t *weights, const int32_t *line,
                               int32_t *sums) {
#if MF_HAS_ASSEMBLY
    if (__builtin_constant_p(p->depth) && __builtin_constant_p(p->output.sum_shift)) {
        register int32_t s0 __asm__("r0"), s1 __asm__("r1"), s2 __asm__("r2"), s3 __asm__("r3");
        register int32_t s4 __asm__("r4"), s5 __asm__("r5"), first_low __asm__("r6");
        register const int32_t *x __asm__("r10") = line, *w __asm__("r11") = weights;
        // clang-format off
        __asm__ volatile(
            MF_SAVE_R7_R9 "ldr r6, [r10] \n ldr r8, [r10, #4] \n"
            "mov r0, #1 << 19 \n mov r1, #1 << 9 \n movt r1, #1 << 13 \n"
            "mov r2, r0 \n mov r3, r1 \n mov r4, r0 \n mov r5, r1 \n"
            MF_SIXTEEN_WORDS(0) MF_SIXTEEN_WORDS(16) MF_SIXTEEN_WORDS(32) MF_SIXTEEN_WORDS(48)
            "ldr r8, [r11, #4 * %c[words]] \n" MF_RESTORE_R7_R9
            MF_FIELDS("r4", "r5", "asr r5, r5, #10 \n")
            MF_FIELDS("r2", "r3", "add r3, r6, r3, asr #10 \n")
            MF_FIELDS("r0", "r1", "add r1, r6, r1, asr #10 \n")
            : "=r"(s0), "=r"(s1), "=r"(s2), "=r"(s3), "=r"(s4), "=r"(s5), "=r"(first_low)
            : "r"(x), "r"(w), [words] "i"(p->depth), [shift] "i"(p->output.sum_shift)
            : "r8", "r12", "lr", "memory");
        // clang-format on
        sums[0] = s0, sums[1] = s1, sums[2] = s2, sums[3] = s3, sums[4] = s4, sums[5] = s5;
        return (uint32_t)first_low;
    }
#endif
    const uint32_t start = (uint32_t)weights[p->depth], mask = MF_FIELD - 1;
    uint32_t low = 0;
    for (int32_t j = 2; j >= 0; j--) {
        uint64_t sum = 1ull << 19 | 1ull << 41 | 1ull << 61;
        for (int32_t k = 0; k < p->depth; k++) {
            sum += (uint64_t)((int64_t)line[j + k] * weights[k]);
        }
        uint32_t even = (uint32_t)(sum >> 21) & mask, odd = (uint32_t)((int64_t)sum >> 42) + low;
        sums[2 * j] = (int32_t)(start + (even << p->output.sum_shift));
        sums[2 * j + 1] = (int32_t)(start + (odd << p->output.sum_shift));
        low = (uint32_t)sum & mask;
    }
    return low;
}

/* Finishes the first `count` of a block of `size` sums, but never all. */
MF_INLINE void mf_finish_some(const mf_conv_params *p, const mf_channel *channel,
                              const int32_t *sums, int32_t size, int32_t count, void *out) {
    MF_UNROLL(8)
    for (int32_t i = 0; i < size - 1; i++) {
        if (i == count) {
            break;
        }
        mf_finish(&p->output, channel, sums[i], out, i * p->out_channels);
    }
}

/* Runs backwards, as each block needs the first low field of the one after it. */
MF_INLINE void mf_filter_pairs(const mf_conv_params *p, int32_t index, const int32_t *line,
                               int32_t count, void *out) {
    const int32_t *weights = mf_read_at(p->weights, index * (p->depth + 1 + MF_CHANNEL_WORDS), 4);
    int32_t whole = (int32_t)((uint32_t)count / 6) * 6, sums[6];
    const int32_t *pairs = line + whole / 2;
    out = mf_write_at(out, whole * p->out_channels, p->output.element_size);
    uint32_t carry = mf_six_sums(p, weights, pairs, sums);
    mf_channel channel = mf_channel_at(p, index, weights + p->depth + 1);
    mf_finish_some(p, &channel, sums, 6, count - whole, out);
    while (pairs != line) {
        pairs -= 3;
        MF_HERE(pairs);
        uint32_t low = mf_six_sums(p, weights, pairs, sums);
        sums[5] = (int32_t)((uint32_t)sums[5] + (carry << p->output.sum_shift));
        MF_HERE(sums[5]);
        carry = low;
        channel = mf_channel_at(p, index, weights + p->depth + 1);
        out = mf_write_at(out, -6 * p->out_channels, p->output.element_size);
        mf_finish_positions(p, &channel, sums, 1, 6, out);
    }
}

/*
 * Any other filter. Even outputs pair the taps as (0, 1), (2, 3), ... and odd ones as (-, 0),
 * (1, 2), ... Both then read the same aligned pairs of the line, as two channels of mf_block do.
 */
MF_INLINE void mf_filter_phases(const mf_conv_params *p, int32_t index, const int16_t *line,
                                int32_t count, void *out) {
    const uint32_t *weights = mf_read_at(p->weights, index * (2 + p->depth + MF_CHANNEL_WORDS), 4);
    MF_UNROLL(1)
    for (int32_t first = 0; first < count; first += 8) {
        int32_t sums[8];
        mf_channel channel = mf_channel_at(p, index, mf_block(p, weights, line + first, sums));
        void *to = mf_write_at(out, first * p->out_channels, p->output.element_size);
        if (count - first >= 8) {
            mf_finish_positions(p, &channel, sums, 1, 8, to);
        } else {
            mf_finish_some(p, &channel, sums, 8, count - first, to);
        }
    }
}

#endif
