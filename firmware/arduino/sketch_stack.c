/* In a sketch the model shares the stack of loop(), whose size is the core's secret. So only the
 * part just below the caller is painted, and interrupts that use that stack count as the model. */
#include "stack.h"

#define PAINTED_WORDS 384 /* which leaves room on the smallest stacks, of 2 kB */

static uintptr_t painted;

__attribute__((noinline)) void stack_paint(void) {
    volatile uint32_t words[PAINTED_WORDS];
    for (int i = 0; i < PAINTED_WORDS; i++) {
        words[i] = STACK_PAINT;
    }
    painted = (uintptr_t)words;
}

uint32_t stack_bytes_used(void) {
    uint32_t unused = 0;
    while (unused < PAINTED_WORDS && ((volatile uint32_t *)painted)[unused] == STACK_PAINT) {
        unused++;
    }
    return 4 * (PAINTED_WORDS - unused);
}

int stack_exhausted(void) {
    return 0;
}
