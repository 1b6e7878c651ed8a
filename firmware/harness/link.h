/* A byte stream to the host. */
#ifndef HARNESS_LINK_H
#define HARNESS_LINK_H

#include <stdint.h>

void link_put(uint8_t byte);
void link_flush(void); /* follows the last byte of each frame */

#endif
