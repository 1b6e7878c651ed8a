/* One call of the model, watched: its buffers, its time, its stack and its layers. */
#ifndef HARNESS_TRIAL_H
#define HARNESS_TRIAL_H

#include "meter.h"

enum { TRIAL_TRACE = 1, TRIAL_KEEP_ARENA = 2 };
typedef enum { REGION_INPUT, REGION_OUTPUT, REGION_ARENA, REGION_TRACE, REGION_COUNT } region_name;

/* Firmware may hold several programs, such as a network and its stream. They share buffers. */
typedef struct {
    uint64_t hash;
    invoke_function *invoke;
    uint32_t bytes[REGION_COUNT];
} trial_program;

typedef struct {
    uint64_t ticks;
    uint32_t stack_bytes;
    uint32_t input_crc; /* after the call, which must leave the input unchanged */
    uint32_t overruns;  /* bit n: the model wrote just outside region n */
    uint32_t stack_overflowed;
} trial_result;

extern uint8_t *const trial_regions[REGION_COUNT];

/* Returns the program whose hash has this low word, or else the first. */
const trial_program *trial_find(uint32_t hash);

/* Runs a program on the input region. `limit` is `meter_call`'s. The output, and the arena unless
 * it is kept, are first filled with `fill`, so that a model that relies on their content fails. */
void trial_run(const trial_program *program, uint32_t options, uint32_t limit, uint32_t fill,
               trial_result *result);

#endif
