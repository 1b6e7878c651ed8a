/* Runs each model of MODELS, which the test defines, on inputs from stdin. Outputs go to stdout. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

typedef void invoke_function(const void *input, void *output, void *arena);

/* Buffers have their exact sizes, so that the address sanitizer sees any overrun. */
static void run(invoke_function *invoke, size_t input_bytes, size_t output_bytes,
                size_t arena_bytes, int count) {
    void *input = malloc(input_bytes), *copy = malloc(input_bytes);
    void *output = malloc(output_bytes), *arena = malloc(arena_bytes);
    for (int trial = 0; trial < count; trial++) {
        if (fread(input, 1, input_bytes, stdin) != input_bytes) {
            abort();
        }
        memcpy(copy, input, input_bytes);
        memset(arena, 0xA5 + 37 * trial, arena_bytes);
        memset(output, 0x5A + 41 * trial, output_bytes);
        invoke(input, output, arena);
        if (memcmp(copy, input, input_bytes) != 0) {
            fputs("the model changed its input\n", stderr);
            abort();
        }
        fwrite(output, 1, output_bytes, stdout);
    }
    free(input);
    free(copy);
    free(output);
    free(arena);
}

/* Gives a model with state an `invoke`, and a `start` that resets a state full of rubbish. */
#define WITH_STATE(name)                                                                           \
    static name##_state name##_carried;                                                            \
    static void name##_start(void) {                                                               \
        memset(&name##_carried, 0x3C, sizeof name##_carried);                                      \
        name##_reset(&name##_carried);                                                             \
    }                                                                                              \
    static void name##_invoke(const void *input, void *output, void *arena) {                      \
        name##_step(&name##_carried, input, output, arena);                                        \
    }

#include "models.h"

int main(void) {
    MODELS
    return 0;
}
