/* The little of an Arduino core that muforge's sketches use. Serial is standard input and output.
 * With ARDUINO_ARCH_ESP32 there is a cycle counter, at 240 MHz. */
#ifndef ARDUINO_H
#define ARDUINO_H

#include <stddef.h>
#include <stdint.h>

/* Real cores have these macros, which a sketch's own names must not meet. */
#define INPUT 0
#define OUTPUT 1

struct HostSerial {
    void begin(unsigned long) {}
    int available();
    int read();
    size_t write(const uint8_t *bytes, size_t count);
    size_t write(uint8_t) {
        return 1;
    }
    void flush() {}
    void print(const char *text);
    void println(int number);
};

struct HostEsp {
    uint32_t getCycleCount();
};

#ifndef USE_TINYUSB /* as on Adafruit's nRF52, where Adafruit_TinyUSB.h brings it */
extern HostSerial Serial;
#endif
extern HostSerial Serial1;
extern HostEsp ESP;

unsigned long micros();
void delay(unsigned long);
void setup(), loop();

#endif
