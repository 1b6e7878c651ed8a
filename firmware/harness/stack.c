/* The model has a stack of its own, which image.ld lays out. */
#include "stack.h"

#define LEAST_SPARE_BYTES 16

extern uint32_t model_stack_start[], model_stack_end[];

void stack_paint(void) {
    for (uint32_t *word = model_stack_start; word < model_stack_end; word++) {
        *word = STACK_PAINT;
    }
}

uint32_t stack_bytes_used(void) {
    const uint32_t *word = model_stack_start;
    while (word < model_stack_end && *word == STACK_PAINT) {
        word++;
    }
    return 4 * (model_stack_end - word);
}

int stack_exhausted(void) {
    return stack_bytes_used() + LEAST_SPARE_BYTES > 4u * (model_stack_end - model_stack_start);
}
