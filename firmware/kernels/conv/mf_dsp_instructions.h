/* Instructions of the DSP extension, each with the C that stands in for it elsewhere. */
#ifndef MF_DSP_INSTRUCTIONS_H
#define MF_DSP_INSTRUCTIONS_H

#include "mf_base.h"

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "These kernels are for little-endian processors: export for a portable board instead."
#endif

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

/* A word at any address. */
MF_INLINE uint32_t mf_load_word(const void *from) {
    uint32_t word;
    memcpy(&word, from, 4);
    return word;
}

MF_INLINE void mf_store_word(void *to, uint32_t word) {
    memcpy(to, &word, 4);
}

/* Two words at an address that divides by 8, for one LDRD. */
MF_INLINE void mf_load_words(const void *from, uint32_t *first, uint32_t *second) {
#if MF_HAS_DSP
    typedef uint64_t __attribute__((may_alias)) any_words;
    uint64_t words = *(const volatile any_words *)from;
#else
    uint64_t words;
    memcpy(&words, from, 8);
#endif
    *first = (uint32_t)words;
    *second = (uint32_t)(words >> 32);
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
    MF_RETURN("smlabb %0, %1, %2, %3", sum + mf_bottom(a) * mf_bottom(b), "r"(a), "r"(b), "r"(sum));
}

MF_INLINE int32_t mf_smlabt(uint32_t a, uint32_t b, int32_t sum) {
    MF_RETURN("smlabt %0, %1, %2, %3", sum + mf_bottom(a) * mf_top(b), "r"(a), "r"(b), "r"(sum));
}

MF_INLINE int32_t mf_smlatt(uint32_t a, uint32_t b, int32_t sum) {
    MF_RETURN("smlatt %0, %1, %2, %3", sum + mf_top(a) * mf_top(b), "r"(a), "r"(b), "r"(sum));
}

/* Adds a * b to a sum of 64 bits. */
MF_INLINE void mf_smlal(uint32_t *low, uint32_t *high, int32_t a, int32_t b) {
#if MF_HAS_DSP
    __asm__ volatile("smlal %0, %1, %2, %3" : "+r"(*low), "+r"(*high) : "r"(a), "r"(b) : "memory");
#else
    uint64_t sum = ((uint64_t)*high << 32 | *low) + (uint64_t)((int64_t)a * b);
    *low = (uint32_t)sum;
    *high = (uint32_t)(sum >> 32);
#endif
}

MF_INLINE int32_t mf_smlad(uint32_t a, uint32_t b, int32_t sum) {
    MF_RETURN("smlad %0, %1, %2, %3", mf_smlatt(a, b, mf_smlabb(a, b, sum)), "r"(a), "r"(b),
              "r"(sum));
}

#endif
