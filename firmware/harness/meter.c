#include "meter.h"

#include "port.h"

#define SYST_CSR REGISTER(0xE000E010)
#define SYST_RVR REGISTER(0xE000E014)
#define SYST_CVR REGISTER(0xE000E018)
enum { ENABLE = 1, INTERRUPT = 2, PROCESSOR_CLOCK = 4, COUNTER_MASK = 0xFFFFFF };

/* The assembly here is Thumb-1, which every Cortex-M runs, and reads its arguments' registers. */
#define ASSEMBLY(text) __asm__ volatile(".syntax unified\n" text)
#define NAKED __attribute__((naked, noinline))
#pragma GCC diagnostic ignored "-Wunused-parameter"

volatile uint32_t meter_periods_left;
static uint32_t periods_allowed;

/* Six instructions, which the host takes off the count for each period. */
NAKED void meter_interrupt(void) {
    ASSEMBLY("   ldr r0, =meter_periods_left\n"
             "   ldr r1, [r0]\n"
             "   subs r1, #1\n"
             "   str r1, [r0]\n"
             "   beq 1f\n"
             "   bx lr\n"
             "1: ldr r0, =fault_handler\n"
             "   bx r0\n"
             "   .ltorg");
}

NAKED void meter_short_call(const void *input, void *output, void *arena) {
    ASSEMBLY("bx lr");
}

NAKED void meter_long_call(const void *input, void *output, void *arena) {
    ASSEMBLY("   ldr r0, =50000\n"
             "1: subs r0, #1\n"
             "   bne 1b\n"
             "   bx lr\n"
             "   .ltorg");
}

/* The model has the process stack to itself, so the harness outlives an overflow of it. */
NAKED static void call_on_model_stack(const void *input, void *output, void *arena,
                                      invoke_function *invoke) {
    ASSEMBLY("push {r4, lr}\n"
             "ldr r4, =model_stack_end\n"
             "msr psp, r4\n"
             "movs r4, #2\n"
             "msr control, r4\n"
             "isb\n"
             "blx r3\n"
             "movs r4, #0\n"
             "msr control, r4\n"
             "isb\n"
             "pop {r4, pc}\n"
             ".ltorg");
}

uint32_t meter_tick_hz(void) {
    return 0;
}

uint64_t meter_now(void) {
    uint32_t left, counter;
    do {
        left = meter_periods_left;
        counter = SYST_CVR;
    } while (left != meter_periods_left);
    return (uint64_t)(periods_allowed - left) << 24 | (-counter & COUNTER_MASK);
}

/* Never inlined, so that calibration and model are timed by the same instructions. */
__attribute__((noipa)) uint64_t meter_call(invoke_function *invoke, const void *input, void *output,
                                           void *arena, uint32_t limit) {
    meter_periods_left = periods_allowed = limit;
    SYST_RVR = COUNTER_MASK;
    SYST_CVR = 0;
    SYST_CSR = PROCESSOR_CLOCK | (limit ? ENABLE | INTERRUPT : 0);
    call_on_model_stack(input, output, arena, invoke);
    const uint64_t ticks = meter_now();
    SYST_CSR = PROCESSOR_CLOCK;
    return ticks;
}
