/* One call of the model, watched: its buffers, its time, its stack and its layers. */
#ifndef HARNESS_TRIAL_H
#define HARNESS_TRIAL_H

#include <stdint.h>

enum { TRIAL_TRACE = 1, TRIAL_KEEP_ARENA = 2 };
typedef enum { INPUT, OUTPUT, ARENA, TRACE, REGION_COUNT } region_name;

typedef struct {
    uint8_t *start;
    uint32_t bytes;
} region;

typedef struct {
    uint64_t ticks;
    uint32_t stack_bytes;
    uint32_t input_crc; /* after the call, which must leave the input unchanged */
    uint32_t overruns;  /* bit n: the model wrote just outside region n */
    uint32_t stack_overflowed;
} trial_result;

extern const region trial_regions[REGION_COUNT];

/* Runs the model on the INPUT region. `limit` is `meter_call`'s. The output, and the arena unless
 * it is kept, are first filled with `fill`, so that a model that relies on their content fails. */
void trial_run(uint32_t options, uint32_t limit, uint32_t fill, trial_result *result);

/* Whether the model's stack has been written to its far end. */
int trial_stack_exhausted(void);

#endif
