/* Runs a sketch on this computer, until its input ends or it has waited twice. */
#include <Arduino.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

HostSerial Serial, Serial1;
HostEsp ESP;

static uint8_t received[64];
static int received_count, taken;

int HostSerial::available() {
    if (taken == received_count) {
        taken = 0;
        received_count = (int)::read(0, received, sizeof received);
        if (received_count <= 0) {
            exit(0);
        }
    }
    return received_count - taken;
}

int HostSerial::read() {
    return taken < received_count ? received[taken++] : -1;
}

size_t HostSerial::write(const uint8_t *bytes, size_t count) {
    return (size_t)::write(1, bytes, count);
}

void HostSerial::print(const char *text) {
    write((const uint8_t *)text, strlen(text));
}

void HostSerial::println(int number) {
    dprintf(1, "%d\n", number);
}

static uint64_t nanoseconds() {
    timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec * 1000000000ull + now.tv_nsec;
}

uint32_t HostEsp::getCycleCount() {
    return (uint32_t)(nanoseconds() * 240 / 1000);
}

unsigned long micros() {
    return (uint32_t)(nanoseconds() / 1000);
}

void delay(unsigned long) {
    static int waits;
    if (++waits == 2) {
        exit(0);
    }
}

int main() {
    setup();
    for (;;) {
        loop();
    }
}
