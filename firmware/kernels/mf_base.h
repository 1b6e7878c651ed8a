/* What every kernel and every generated model shares. */
#ifndef MF_BASE_H
#define MF_BASE_H

#include <limits.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if INT_MAX < 0x7FFFFFFF
#error "This C needs an int of 32 bits. With 16, as on an AVR or MSP430, it would answer wrongly."
#endif
#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "This C needs a little-endian target."
#endif

/* Some Arduino cores compile with -Ofast, which may reorder sums and assume that there is no NaN.
 */
#if defined(__FAST_MATH__) && defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("no-fast-math")
#endif

/*
 * MF_INLINE kernels are specialised for the constants of each layer. That holds at -Os too, where
 * it also makes them smaller. MF_LAYER keeps layers apart, so that the stack holds one at a time.
 */
#if defined(__GNUC__) && defined(__OPTIMIZE__)
#define MF_INLINE static inline __attribute__((always_inline))
#else
#define MF_INLINE static inline
#endif

#if defined(__GNUC__)
#define MF_LAYER static __attribute__((noinline))
#define MF_SHARED static __attribute__((noinline, unused))
#define MF_ALIGNED __attribute__((aligned(8)))
#else
#define MF_LAYER static
#define MF_SHARED static
#define MF_ALIGNED
#endif

#if defined(__GNUC__) && defined(__OPTIMIZE__) && (defined(__clang__) || __GNUC__ >= 8)
#define MF_PRAGMA(text) _Pragma(#text)
#define MF_UNROLL(times) MF_PRAGMA(GCC unroll times)
#else
#define MF_UNROLL(times)
#endif

/*
 * The compiler knows neither that loads are quicker in a row nor how few registers are left. No
 * load or store moves across MF_IN_ORDER, and MF_HERE has a value computed by then.
 */
#if defined(__GNUC__) && defined(__ARM_FEATURE_DSP)
#define MF_IN_ORDER() __asm__ volatile("" : : : "memory")
#define MF_HERE(value) __asm__ volatile("" : "+r"(value))
#else
#define MF_IN_ORDER() ((void)0)
#define MF_HERE(value) ((void)0)
#endif

/* A pointer to the `type` that lies `offset` bytes into a buffer. */
#define MF_AT(type, base, offset) ((type *)(void *)((char *)(base) + (offset)))
#define MF_READ_AT(type, base, offset) ((type *)(const void *)((const char *)(base) + (offset)))

MF_INLINE int32_t mf_min(int32_t a, int32_t b) {
    return a < b ? a : b;
}

MF_INLINE int32_t mf_max(int32_t a, int32_t b) {
    return a > b ? a : b;
}

MF_INLINE int32_t mf_clamp(int32_t value, int32_t low, int32_t high) {
    return mf_min(mf_max(value, low), high);
}

/* Element `index` of an array of signed integers, each of `element_size` bytes: 1, 2 or 4. */
MF_INLINE int32_t mf_get(const void *array, int32_t index, int element_size) {
    return element_size == 1   ? ((const int8_t *)array)[index]
           : element_size == 2 ? ((const int16_t *)array)[index]
                               : ((const int32_t *)array)[index];
}

MF_INLINE void mf_set(void *array, int32_t index, int element_size, int32_t value) {
    if (element_size == 1) {
        ((int8_t *)array)[index] = (int8_t)value;
    } else if (element_size == 2) {
        ((int16_t *)array)[index] = (int16_t)value;
    } else {
        ((int32_t *)array)[index] = value;
    }
}

#endif
