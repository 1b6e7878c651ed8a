#include "trial.h"

#include "frame.h"
#include "image_config.h"
#include "layer_hook.h"
#include "stack.h"

#define PAINT 0xA5u
#define GUARD_BYTES 16
#define GUARDED(name, bytes)                                                                       \
    static uint8_t name[(GUARD_BYTES + (bytes) + GUARD_BYTES + 3) & ~3] __attribute__((aligned(16)))

GUARDED(input, MOST_INPUT_BYTES);
GUARDED(output, MOST_OUTPUT_BYTES);
GUARDED(arena, MOST_ARENA_BYTES);

/* When each layer ended, when the model went on, and the output's checksum and size. */
static struct {
    uint64_t paused, resumed;
    uint32_t crc, bytes;
} trace[MOST_LAYERS > 0 ? MOST_LAYERS : 1];

#define PROGRAM(hash, invoke, input_bytes, output_bytes, arena_bytes, layers)                      \
    {hash, invoke, {input_bytes, output_bytes, arena_bytes, (layers) * sizeof trace[0]}},

static const trial_program programs[] = {PROGRAMS};

uint8_t *const trial_regions[REGION_COUNT] = {
    [REGION_INPUT] = input + GUARD_BYTES,
    [REGION_OUTPUT] = output + GUARD_BYTES,
    [REGION_ARENA] = arena + GUARD_BYTES,
    [REGION_TRACE] = (uint8_t *)trace,
};

volatile struct trial_progress trial_progress;

const trial_program *trial_find(uint32_t hash) {
    const trial_program *program = programs + sizeof programs / sizeof programs[0] - 1;
    while (program > programs && (uint32_t)program->hash != hash) {
        program--;
    }
    return program;
}

void trial_trace_layer(unsigned index, const void *layer_output, unsigned bytes) {
    const uint64_t paused = meter_now();
    if (index < sizeof trace / sizeof trace[0]) {
        trace[index].paused = paused;
        trace[index].crc = frame_crc(0, layer_output, bytes);
        trace[index].bytes = bytes;
        trace[index].resumed = meter_now();
    }
}

static void fill_words(void *start, uint32_t bytes, uint32_t value) {
    for (uint32_t *word = start, left = (bytes + 3) / 4; left > 0; left--) {
        *word++ = value;
    }
}

static void paint_guards(uint8_t *start, uint32_t bytes) {
    for (int i = 0; i < GUARD_BYTES; i++) {
        start[-1 - i] = start[bytes + i] = PAINT;
    }
}

static uint32_t guards_damaged(const uint8_t *start, uint32_t bytes) {
    for (int i = 0; i < GUARD_BYTES; i++) {
        if (start[-1 - i] != PAINT || start[bytes + i] != PAINT) {
            return 1;
        }
    }
    return 0;
}

void trial_run(const trial_program *program, uint32_t options, uint32_t limit, uint32_t fill,
               trial_result *result) {
    uint8_t *const *regions = trial_regions;
    const uint32_t *bytes = program->bytes;
    fill_words(regions[REGION_OUTPUT], bytes[REGION_OUTPUT], fill);
    if (!(options & TRIAL_KEEP_ARENA)) {
        fill_words(regions[REGION_ARENA], bytes[REGION_ARENA], fill);
    }
    for (int name = REGION_INPUT; name <= REGION_ARENA; name++) {
        paint_guards(regions[name], bytes[name]);
    }
    trial_progress.layers_done = 0;
    trial_progress.tracing = options & TRIAL_TRACE;

    stack_paint();
    result->ticks = meter_call(program->invoke, regions[REGION_INPUT], regions[REGION_OUTPUT],
                               regions[REGION_ARENA], limit);
    result->stack_bytes = stack_bytes_used();
    result->stack_overflowed = stack_exhausted();

    result->input_crc = frame_crc(0, regions[REGION_INPUT], bytes[REGION_INPUT]);
    result->overruns = 0;
    for (int name = REGION_INPUT; name <= REGION_ARENA; name++) {
        result->overruns |= guards_damaged(regions[name], bytes[name]) << name;
    }
}
