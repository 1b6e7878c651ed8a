/* Time in a sketch: the core's cycle counter where one runs, and else micros(). */
#ifndef HARNESS_SKETCH_METER_H
#define HARNESS_SKETCH_METER_H

#include <stdint.h>

/* The sketch supplies these two. Cycles stand still on a core that does not count them. */
uint32_t sketch_microseconds(void);
uint32_t sketch_cycles(void);

/* The cycle counter of a Cortex-M3 or above, and 0 on any other core. */
uint32_t meter_dwt_cycles(void);

/* Chooses the timer. Returns the core's clock: as measured, else `stated_hz`, which may be 0. */
uint32_t meter_start(uint32_t stated_hz);

#endif
