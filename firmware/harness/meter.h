/* Time, in ticks. meter.c counts those of SysTick on the processor's clock: cycles on a chip, and
 * under QEMU's -icount a fixed number for each instruction. A sketch has a meter of its own. */
#ifndef HARNESS_METER_H
#define HARNESS_METER_H

#include <stdint.h>

typedef void invoke_function(const void *input, void *output, void *arena);

/* Calls `invoke` and returns the ticks taken. Where the meter has an interrupt, the call ends in
 * `fault_handler` after `limit` periods of 2^24 ticks, and a limit of 0 leaves it untimed. */
uint64_t meter_call(invoke_function *invoke, const void *input, void *output, void *arena,
                    uint32_t limit);

/* Ticks since the start of the current call. */
uint64_t meter_now(void);

/* Ticks in a second, or 0 if they follow the core's clock. */
uint32_t meter_tick_hz(void);

/* From these the host learns the meter's overhead, and whether it runs at all. In meter.c they
 * have 1 and 100,002 instructions, which also gives the scale. */
invoke_function meter_short_call, meter_long_call;

void meter_interrupt(void);

#endif
