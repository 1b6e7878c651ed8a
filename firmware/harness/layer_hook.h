/* Included ahead of each of the model's files, to follow it from layer to layer. Unless a trace
 * is asked for, this costs a store and a test after each layer. */
#ifndef HARNESS_LAYER_HOOK_H
#define HARNESS_LAYER_HOOK_H

extern volatile struct trial_progress {
    unsigned layers_done;
    unsigned tracing;
} trial_progress;

void trial_trace_layer(unsigned index, const void *output, unsigned bytes);

#define MUFORGE_AFTER_LAYER(index, pointer, bytes)                                                 \
    do {                                                                                           \
        trial_progress.layers_done = (index) + 1;                                                  \
        if (trial_progress.tracing) {                                                              \
            trial_trace_layer(index, pointer, bytes);                                              \
        }                                                                                          \
    } while (0)

#endif
