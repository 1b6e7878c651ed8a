/* Starts a board whose registers are plain memory, and prints the clock, the number of waits and
 * each register. Every wait succeeds but the one whose number is the argument. */
#include <stdio.h>
#include <stdlib.h>

#include "port.h"

static struct {
    uint32_t address;
    volatile uint32_t value;
} registers[64];
static int register_count, waits, failing_wait;

volatile uint32_t *register_at(uint32_t address) {
    int i = 0;
    while (i < register_count && registers[i].address != address) {
        i++;
    }
    register_count += i == register_count;
    registers[i].address = address;
    return &registers[i].value;
}

int wait_for(volatile uint32_t *reg, uint32_t mask, uint32_t value) {
    if (++waits == failing_wait) {
        return 0;
    }
    set_field(reg, mask, value);
    return 1;
}

int main(int count, char **arguments) {
    failing_wait = atoi(arguments[count - 1]);
    const uint32_t clock_hz = board_start();
    link_start(clock_hz);
    printf("%u %d\n", clock_hz, waits);
    for (int i = 0; i < register_count; i++) {
        printf("%u %u\n", registers[i].address, registers[i].value);
    }
    return 0;
}
