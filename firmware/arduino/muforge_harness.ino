/* Lets `muforge verify` and `muforge stream` run the model on this board, over Serial.
 * Upload it, close the serial monitor, and run: muforge verify RUN --no-flash --port PORT */
#include <Arduino.h>
#ifdef USE_TINYUSB
#include <Adafruit_TinyUSB.h> /* Adafruit's nRF52 core has no Serial without it */
#endif

extern "C" {
#include "src/harness/link.h"
#include "src/harness/server.h"
#include "src/harness/sketch_meter.h"
}

static uint8_t outgoing[64]; /* a USB packet */
static size_t outgoing_bytes;
static uint32_t clock_hz;

void link_flush(void) {
    Serial.write(outgoing, outgoing_bytes);
    outgoing_bytes = 0;
    Serial.flush(); /* some cores hold back a packet that is not full */
}

void link_put(uint8_t byte) {
    if (outgoing_bytes == sizeof outgoing) {
        link_flush();
    }
    outgoing[outgoing_bytes++] = byte;
}

uint32_t sketch_microseconds(void) {
    return micros();
}

#if defined(ARDUINO_ARCH_ESP32) || defined(ARDUINO_ARCH_ESP8266)
uint32_t sketch_cycles(void) {
    return ESP.getCycleCount();
}
#else
uint32_t sketch_cycles(void) {
    return meter_dwt_cycles();
}
#endif

void setup() {
    Serial.begin(115200);
#ifdef F_CPU
    clock_hz = meter_start(F_CPU);
#else
    clock_hz = meter_start(0);
#endif
}

void loop() {
    for (int waiting = Serial.available(); waiting > 0; waiting--) {
        serve((uint8_t)Serial.read(), clock_hz);
    }
}
