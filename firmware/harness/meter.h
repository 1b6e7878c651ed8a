/* Time, as ticks of SysTick on the processor's clock: cycles on a chip, and under QEMU's -icount
 * a fixed number of ticks for each instruction. */
#ifndef HARNESS_METER_H
#define HARNESS_METER_H

#include <stdint.h>

typedef void invoke_function(const void *input, void *output, void *arena);

/* Calls `invoke` on the model's stack and returns the ticks taken. After `limit` periods of 2^24
 * ticks the call ends in `fault_handler`. With a limit of 0 it is not timed or interrupted. */
uint64_t meter_call(invoke_function *invoke, const void *input, void *output, void *arena,
                    uint32_t limit);

/* Ticks since the start of the current call. */
uint64_t meter_now(void);

/* Functions of known length, from which the host learns the meter's overhead and its scale. */
invoke_function meter_one_instruction, meter_100002_instructions;

void meter_interrupt(void);

#endif
