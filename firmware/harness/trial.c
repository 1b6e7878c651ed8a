#include "trial.h"

#include "frame.h"
#include "image_config.h"
#include "layer_hook.h"
#include "meter.h"

#define PAINT 0xA5u
#define STACK_PAINT 0x5AFE57ACu
#define GUARD_BYTES 16
#define GUARDED(name, bytes)                                                                       \
    static uint8_t name[(GUARD_BYTES + (bytes) + GUARD_BYTES + 3) & ~3] __attribute__((aligned(16)))

extern uint32_t model_stack_start[], model_stack_end[];

GUARDED(input, SIZE_OF_INPUT);
GUARDED(output, SIZE_OF_OUTPUT);
GUARDED(arena, SIZE_OF_ARENA);

/* When each layer ended, when the model went on, and the output's checksum and size. */
static struct {
    uint64_t paused, resumed;
    uint32_t crc, bytes;
} trace[LAYER_COUNT > 0 ? LAYER_COUNT : 1];

/* The host reads these sizes from the image. */
__attribute__((used)) const region trial_regions[REGION_COUNT] = {
    [INPUT] = {input + GUARD_BYTES, SIZE_OF_INPUT},
    [OUTPUT] = {output + GUARD_BYTES, SIZE_OF_OUTPUT},
    [ARENA] = {arena + GUARD_BYTES, SIZE_OF_ARENA},
    [TRACE] = {(uint8_t *)trace, LAYER_COUNT * sizeof trace[0]},
};

volatile struct trial_progress trial_progress;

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

static void paint_guards(const region *guarded) {
    for (int i = 0; i < GUARD_BYTES; i++) {
        guarded->start[-1 - i] = guarded->start[guarded->bytes + i] = PAINT;
    }
}

static uint32_t guards_damaged(const region *guarded) {
    for (int i = 0; i < GUARD_BYTES; i++) {
        if (guarded->start[-1 - i] != PAINT || guarded->start[guarded->bytes + i] != PAINT) {
            return 1;
        }
    }
    return 0;
}

static uint32_t stack_bytes_used(void) {
    const uint32_t *word = model_stack_start;
    while (word < model_stack_end && *word == STACK_PAINT) {
        word++;
    }
    return 4 * (model_stack_end - word);
}

int trial_stack_exhausted(void) {
    return stack_bytes_used() + GUARD_BYTES > 4u * (model_stack_end - model_stack_start);
}

void trial_run(uint32_t options, uint32_t limit, uint32_t fill, trial_result *result) {
    const region *regions = trial_regions;
    fill_words(model_stack_start, 4 * (model_stack_end - model_stack_start), STACK_PAINT);
    fill_words(regions[OUTPUT].start, SIZE_OF_OUTPUT, fill);
    if (!(options & TRIAL_KEEP_ARENA)) {
        fill_words(regions[ARENA].start, SIZE_OF_ARENA, fill);
    }
    for (int name = INPUT; name <= ARENA; name++) {
        paint_guards(&regions[name]);
    }
    trial_progress.layers_done = 0;
    trial_progress.tracing = options & TRIAL_TRACE;

    result->ticks = meter_call(INVOKE_MODEL, regions[INPUT].start, regions[OUTPUT].start,
                               regions[ARENA].start, limit);

    result->stack_bytes = stack_bytes_used();
    result->stack_overflowed = trial_stack_exhausted();
    result->input_crc = frame_crc(0, regions[INPUT].start, SIZE_OF_INPUT);
    result->overruns = 0;
    for (int name = INPUT; name <= ARENA; name++) {
        result->overruns |= guards_damaged(&regions[name]) << name;
    }
}
