/*
 * A user's program, written for the release of format 1. Never change it to suit a later one.
 * It prints the network's output for a ramp, and then the decisions on a made-up signal.
 */
#include "model.h"

#include <stdio.h>

static unsigned char arena[MODEL_ARENA_BYTES] __attribute__((aligned(16)));
static model_input_t input[MODEL_INPUT_BYTES / sizeof(model_input_t)];
static model_output_t output[MODEL_OUTPUT_BYTES / sizeof(model_output_t)];
static model_state state;
typedef char state_has_its_stated_size[sizeof state == MODEL_STATE_BYTES ? 1 : -1];

int main(void) {
    static const char *const classes[MODEL_CLASSES] = MODEL_CLASS_NAMES;
    static const char *const channels[MODEL_CHANNELS] = MODEL_CHANNEL_NAMES;
    void (*invoke)(const void *, void *, void *) = model_invoke;
    for (unsigned i = 0; i < sizeof input / sizeof input[0]; i++) {
        input[i] = (model_input_t)((float)(i % 9) / 4 / MODEL_INPUT_SCALE + MODEL_INPUT_ZERO_POINT);
    }
    invoke(input, output, arena);
    printf("%s at %g Hz: %f\n", channels[0], (double)MODEL_SAMPLE_RATE_HZ,
           (double)((float)(output[0] - MODEL_OUTPUT_ZERO_POINT) * MODEL_OUTPUT_SCALE));

    unsigned noise = 1;
    model_reset(&state);
    for (int sample = 0; sample < MODEL_WINDOW_SAMPLES + 7 * MODEL_HOP_SAMPLES; sample++) {
        float microvolts[MODEL_CHANNELS];
        model_decision decision = {MODEL_NO_DECISION, {0}};
        for (int channel = 0; channel < MODEL_CHANNELS; channel++) {
            noise = noise * 1664525u + 1013904223u;
            microvolts[channel] = (float)(noise >> 24) / 8;
        }
        if (model_push(&state, microvolts, 1, &decision)) {
            printf("%s at %d: %f\n", classes[decision.label], sample,
                   (double)decision.probabilities[0]);
        }
    }
    return 0;
}
