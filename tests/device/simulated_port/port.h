/* Stands in for the harness's port.h, so that a board's start-up runs on the host. */
#ifndef PORT_H
#define PORT_H

#include <stdint.h>

volatile uint32_t *register_at(uint32_t address);
int wait_for(volatile uint32_t *reg, uint32_t mask, uint32_t value);

#define REGISTER(address) (*register_at(address))
#define set_field(reg, mask, value) (*(reg) = (*(reg) & ~(uint32_t)(mask)) | (value))
#define barrier()

uint32_t board_start(void);
void link_start(uint32_t clock_hz);

#endif
