#include "sketch_meter.h"

#include "meter.h"

#define MICROSECONDS_HZ 1000000u
#define MEASURED_US 20000u

static uint32_t (*read_ticks)(void) = sketch_microseconds;
static uint32_t call_start;

#if defined(__ARM_ARCH_7M__) || defined(__ARM_ARCH_7EM__) || defined(__ARM_ARCH_8M_MAIN__)
#define DEMCR (*(volatile uint32_t *)0xE000EDFC)
#define DWT_CTRL (*(volatile uint32_t *)0xE0001000)
#define DWT_CYCCNT (*(volatile uint32_t *)0xE0001004)
#define DWT_LAR (*(volatile uint32_t *)0xE0001FB0)

static void start_dwt(void) {
    DEMCR |= 1u << 24;
    DWT_LAR = 0xC5ACCE55; /* a Cortex-M7 ignores writes until it gets this key */
    DWT_CTRL |= 1;
}
#else
#define DWT_CYCCNT 0

static void start_dwt(void) {}
#endif

uint32_t meter_dwt_cycles(void) {
    return DWT_CYCCNT;
}

uint32_t meter_start(uint32_t stated_hz) {
    start_dwt();
    const uint32_t first_cycle = sketch_cycles(), first_us = sketch_microseconds();
    if (sketch_cycles() == first_cycle) {
        return stated_hz;
    }
    read_ticks = sketch_cycles;
    uint32_t elapsed_us;
    do {
        elapsed_us = sketch_microseconds() - first_us;
    } while (elapsed_us < MEASURED_US);
    const uint32_t hz = (sketch_cycles() - first_cycle + elapsed_us / 2) / elapsed_us * 1000000;
    /* Some cores' micros() has steps of a millisecond, so a stated clock that is near is better. */
    return hz > stated_hz - stated_hz / 8 && hz < stated_hz + stated_hz / 8 ? stated_hz : hz;
}

uint32_t meter_tick_hz(void) {
    return read_ticks == sketch_cycles ? 0 : MICROSECONDS_HZ;
}

uint64_t meter_now(void) {
    return (uint32_t)(read_ticks() - call_start);
}

uint64_t meter_call(invoke_function *invoke, const void *input, void *output, void *arena,
                    uint32_t limit) {
    (void)limit; /* the core keeps its interrupts, so only the host can tell of a hang */
    call_start = read_ticks();
    invoke(input, output, arena);
    return meter_now();
}

void meter_short_call(const void *input, void *output, void *arena) {
    (void)input, (void)output, (void)arena;
}

void meter_long_call(const void *input, void *output, void *arena) {
    (void)input, (void)output, (void)arena;
    for (volatile uint32_t turn = 0; turn < 200000; turn++) {
    }
}
