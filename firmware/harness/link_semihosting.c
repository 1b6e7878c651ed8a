/* The link on an emulated core: QEMU's standard input and output, a block at a time. */
#include "port.h"

enum { SYS_OPEN = 0x01, SYS_WRITE = 0x05, SYS_READ = 0x06, MODE_READ = 0, MODE_WRITE = 4 };

static struct {
    uint32_t handle, length, position;
    uint8_t bytes[4096];
} incoming, outgoing;

static uint32_t call_host(uint32_t operation, uint32_t first, uint32_t second, uint32_t third) {
    const uint32_t block[3] = {first, second, third};
    register uint32_t r0 __asm__("r0") = operation;
    register const uint32_t *r1 __asm__("r1") = block;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

void link_start(uint32_t clock_hz) {
    static const char console[] = ":tt";
    (void)clock_hz;
    incoming.handle = call_host(SYS_OPEN, (uint32_t)console, MODE_READ, sizeof console - 1);
    outgoing.handle = call_host(SYS_OPEN, (uint32_t)console, MODE_WRITE, sizeof console - 1);
}

/* SYS_READ and SYS_WRITE return the number of bytes that they did not move. */
uint8_t link_get(void) {
    while (incoming.position == incoming.length) {
        const uint32_t size = sizeof incoming.bytes;
        incoming.length =
            size - call_host(SYS_READ, incoming.handle, (uint32_t)incoming.bytes, size);
        incoming.position = 0;
    }
    return incoming.bytes[incoming.position++];
}

void link_flush(void) {
    for (uint32_t left = outgoing.length; left > 0;) {
        const uint8_t *rest = outgoing.bytes + outgoing.length - left;
        left = call_host(SYS_WRITE, outgoing.handle, (uint32_t)rest, left);
    }
    outgoing.length = 0;
}

void link_put(uint8_t byte) {
    if (outgoing.length == sizeof outgoing.bytes) {
        link_flush();
    }
    outgoing.bytes[outgoing.length++] = byte;
}
