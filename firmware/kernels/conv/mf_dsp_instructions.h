/* Instructions of the DSP extension, each with the C that stands in for it elsewhere. */
#ifndef MF_DSP_INSTRUCTIONS_H
#define MF_DSP_INSTRUCTIONS_H

#include "mf_base.h"

#if defined(__GNUC__) && defined(__ARM_FEATURE_DSP) && defined(__thumb2__)
#define MF_HAS_DSP 1
/* Volatile keeps the order as written, which needs fewer registers than the compiler's. */
#define MF_RETURN(instruction, stand_in, ...)                                                      \
    uint32_t result;                                                                               \
    __asm__ volatile(instruction : "=r"(result) : __VA_ARGS__);                                    \
    return result
#else
#define MF_HAS_DSP 0
#define MF_RETURN(instruction, stand_in, ...) return stand_in
#endif

/*
 * Loops that need all 14 registers are in assembly, which takes a layer's constants as operands and
 * so needs an optimizing build. They save r7 and r9 themselves: a platform may have reserved those.
 */
#if MF_HAS_DSP && defined(__OPTIMIZE__)
#define MF_HAS_ASSEMBLY 1
#define MF_SAVE_R7_R9 "str r7, [sp, #-4]! \n str r9, [sp, #-4]! \n"
#define MF_RESTORE_R7_R9 "ldr r9, [sp], #4 \n ldr r7, [sp], #4 \n"
#else
#define MF_HAS_ASSEMBLY 0
#endif

/* A word at any address. */
MF_INLINE uint32_t mf_load_word(const void *from) {
    uint32_t word;
    memcpy(&word, from, 4);
    return word;
}

/* The first `count` bytes of a word, with zeros after them. */
MF_INLINE uint32_t mf_load_bytes(const void *from, int32_t count) {
    const uint8_t *bytes = from;
    return bytes[0] | (count > 1 ? bytes[1] << 8 : 0) | (count > 2 ? bytes[2] << 16 : 0);
}

MF_INLINE void mf_store_word(void *to, uint32_t word) {
    memcpy(to, &word, 4);
}

/* Volatile words stay out of LDRD and STRD, which are slower than single ones in a row. */
#if MF_HAS_DSP
typedef volatile uint32_t __attribute__((may_alias)) mf_single_word;
#endif

/* A word at an address that divides by 4. */
MF_INLINE uint32_t mf_load_aligned(const void *from) {
#if MF_HAS_DSP
    return *(const mf_single_word *)from;
#else
    return mf_load_word(from);
#endif
}

MF_INLINE void mf_store_aligned(void *to, uint32_t word) {
#if MF_HAS_DSP
    *(mf_single_word *)to = word;
#else
    mf_store_word(to, word);
#endif
}

MF_INLINE int32_t mf_bottom(uint32_t pair) {
    return (int16_t)pair;
}

MF_INLINE int32_t mf_top(uint32_t pair) {
    return (int16_t)(pair >> 16);
}

/* A pair of int16 plus bytes 0 and 2 of a word. */
MF_INLINE uint32_t mf_add_even_bytes(uint32_t pair, uint32_t word) {
    MF_RETURN("sxtab16 %0, %1, %2",
              (uint16_t)(mf_bottom(pair) + (int8_t)word) |
                  (uint32_t)(mf_top(pair) + (int8_t)(word >> 16)) << 16,
              "r"(pair), "r"(word));
}

MF_INLINE uint32_t mf_add_odd_bytes(uint32_t pair, uint32_t word) {
    MF_RETURN("sxtab16 %0, %1, %2, ror #8", mf_add_even_bytes(pair, word >> 8), "r"(pair),
              "r"(word));
}

MF_INLINE uint32_t mf_even_bytes(uint32_t word) {
    MF_RETURN("sxtb16 %0, %1", mf_add_even_bytes(0, word), "r"(word));
}

MF_INLINE uint32_t mf_odd_bytes(uint32_t word) {
    MF_RETURN("sxtb16 %0, %1, ror #8", mf_add_odd_bytes(0, word), "r"(word));
}

/* 256 * odd + 127 - even, for both pairs of bytes. mf_dsp_block.h says what for. */
MF_INLINE uint32_t mf_overlaid_odds(uint32_t word) {
    return word ^ 0x007F007Fu;
}

MF_INLINE int32_t mf_add_bottom(int32_t sum, uint32_t pair) {
    MF_RETURN("sxtah %0, %1, %2", sum + mf_bottom(pair), "r"(sum), "r"(pair));
}

/* The bottom halves of two words as a pair. */
MF_INLINE uint32_t mf_bottoms(uint32_t a, uint32_t b) {
    MF_RETURN("pkhbt %0, %1, %2, lsl #16", (a & 0xFFFFu) | b << 16, "r"(a), "r"(b));
}

MF_INLINE uint32_t mf_tops(uint32_t a, uint32_t b) {
    MF_RETURN("pkhtb %0, %2, %1, asr #16", a >> 16 | (b & 0xFFFF0000u), "r"(a), "r"(b));
}

MF_INLINE uint32_t mf_add_pairs(uint32_t a, uint32_t b) {
    MF_RETURN("sadd16 %0, %1, %2", mf_bottoms(a + b, (a >> 16) + (b >> 16)), "r"(a), "r"(b));
}

MF_INLINE uint32_t mf_subtract_pairs(uint32_t a, uint32_t b) {
    MF_RETURN("ssub16 %0, %1, %2", mf_bottoms(a - b, (a >> 16) - (b >> 16)), "r"(a), "r"(b));
}

/* The greater of each of four pairs of int8. */
MF_INLINE uint32_t mf_greater_bytes(uint32_t a, uint32_t b) {
    uint32_t result = 0;
#if MF_HAS_DSP
    __asm__ volatile("ssub8 %0, %1, %2 \n sel %0, %1, %2" : "=&r"(result) : "r"(a), "r"(b) : "cc");
#else
    for (int bit = 0; bit < 32; bit += 8) {
        result |= ((int8_t)(a >> bit) > (int8_t)(b >> bit) ? a : b) & 0xFFu << bit;
    }
#endif
    return result;
}

MF_INLINE int32_t mf_smlabb(uint32_t a, uint32_t b, int32_t sum) {
    MF_RETURN("smlabb %0, %1, %2, %3", (uint32_t)sum + mf_bottom(a) * mf_bottom(b), "r"(a), "r"(b),
              "r"(sum));
}

MF_INLINE int32_t mf_smlabt(uint32_t a, uint32_t b, int32_t sum) {
    MF_RETURN("smlabt %0, %1, %2, %3", (uint32_t)sum + mf_bottom(a) * mf_top(b), "r"(a), "r"(b),
              "r"(sum));
}

MF_INLINE int32_t mf_smlatt(uint32_t a, uint32_t b, int32_t sum) {
    MF_RETURN("smlatt %0, %1, %2, %3", (uint32_t)sum + mf_top(a) * mf_top(b), "r"(a), "r"(b),
              "r"(sum));
}

MF_INLINE int32_t mf_smlad(uint32_t a, uint32_t b, int32_t sum) {
    MF_RETURN("smlad %0, %1, %2, %3", mf_smlatt(a, b, mf_smlabb(a, b, sum)), "r"(a), "r"(b),
              "r"(sum));
}

MF_INLINE int64_t mf_smlald(uint32_t a, uint32_t b, int64_t sum) {
#if MF_HAS_DSP
    __asm__ volatile("smlald %Q0, %R0, %1, %2" : "+r"(sum) : "r"(a), "r"(b));
    return sum;
#else
    return sum + mf_bottom(a) * mf_bottom(b) + mf_top(a) * mf_top(b);
#endif
}

#endif
