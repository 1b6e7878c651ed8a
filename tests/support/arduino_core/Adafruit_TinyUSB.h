#include <Arduino.h>

extern HostSerial Serial;
