/* Any Cortex-M, left as it comes out of reset. */
#include "image_config.h"
#include "port.h"

uint32_t board_start(void) {
    return BOARD_CLOCK_HZ;
}
