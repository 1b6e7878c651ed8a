/* The device's side of the protocol, which docs/architecture.md describes. */
#ifndef HARNESS_SERVER_H
#define HARNESS_SERVER_H

#include <stdint.h>

typedef struct {
    uint32_t exception; /* its number; SysTick's, 15, means that the model ran out of time */
    uint32_t stack_overflowed;
    uint32_t pc, lr; /* 0 where the core could not save them */
    uint32_t status; /* CFSR; 0 on cores without it */
    uint32_t address;
    uint32_t layers_done;
} fault_report;

/* Takes a byte from the host, and answers the request that it completes. */
void serve(uint8_t byte, uint32_t clock_hz);

/* Answers every request that comes from `get` with `fault`, and returns when a host says hello. */
void serve_fault(const fault_report *fault, uint8_t (*get)(void));

#endif
