/* How deep the model's stack goes, found by painting it before a call. */
#ifndef HARNESS_STACK_H
#define HARNESS_STACK_H

#include <stdint.h>

#define STACK_PAINT 0x5AFE57ACu

void stack_paint(void);
uint32_t stack_bytes_used(void);

/* Whether the model is known to have run out of stack. */
int stack_exhausted(void);

#endif
