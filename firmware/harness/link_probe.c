/* The link through a debug probe, which reads and writes two mailboxes while the core runs.
 *
 * The sender fills `bytes` and then sets `length`; the receiver takes them and then clears it. */
#include "port.h"

typedef struct {
    uint32_t length;
    uint8_t bytes[576];
} mailbox;

volatile mailbox probe_to_device, probe_to_host;
static uint32_t bytes_taken, bytes_put;

void link_start(uint32_t clock_hz) {
    (void)clock_hz;
}

uint8_t link_get(void) {
    while (probe_to_device.length == 0) {
    }
    barrier();
    const uint8_t byte = probe_to_device.bytes[bytes_taken++];
    if (bytes_taken >= probe_to_device.length || bytes_taken == sizeof probe_to_device.bytes) {
        barrier();
        probe_to_device.length = bytes_taken = 0;
    }
    return byte;
}

void link_flush(void) {
    barrier();
    probe_to_host.length = bytes_put;
    bytes_put = 0;
}

void link_put(uint8_t byte) {
    if (bytes_put == sizeof probe_to_host.bytes) {
        link_flush();
    }
    while (probe_to_host.length != 0) {
    }
    probe_to_host.bytes[bytes_put++] = byte;
}
