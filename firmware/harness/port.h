/* What the harness needs of a board: a clock, and a byte stream to the host. */
#ifndef HARNESS_PORT_H
#define HARNESS_PORT_H

#include "link.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))

/* Sets up clocks and caches. Returns the core's clock in Hz, or 0 if it is not known.
 * It runs before static variables are set, as some chips want their power configured first. */
uint32_t board_start(void);

void link_start(uint32_t clock_hz);
uint8_t link_get(void); /* waits for a byte */

/* Waits until the masked register has `value`. Gives up, returning 0, after some 0.5 M cycles. */
static inline int wait_for(const volatile uint32_t *reg, uint32_t mask, uint32_t value) {
    for (uint32_t tries = 100000; tries > 0; tries--) {
        if ((*reg & mask) == value) {
            return 1;
        }
    }
    return 0;
}

static inline void set_field(volatile uint32_t *reg, uint32_t mask, uint32_t value) {
    *reg = (*reg & ~mask) | value;
}

/* Lets a write to a system register take effect before the next instruction. */
static inline void barrier(void) {
    __asm__ volatile("dsb\n isb" ::: "memory");
}

#endif
