/* UART0 of the nRF51 and nRF52, polled and without DMA. */
#include "image_config.h"
#include "port.h"

#define UART_STARTRX REGISTER(0x40002000)
#define UART_STARTTX REGISTER(0x40002008)
#define UART_RXDRDY REGISTER(0x40002108)
#define UART_TXDRDY REGISTER(0x4000211C)
#define UART_ENABLE REGISTER(0x40002500)
#define UART_PSEL_TXD REGISTER(0x4000250C)
#define UART_PSEL_RXD REGISTER(0x40002514)
#define UART_RXD REGISTER(0x40002518)
#define UART_TXD REGISTER(0x4000251C)
#define UART_BAUDRATE REGISTER(0x40002524)
#define GPIO_OUTSET(port) REGISTER(0x50000508 + 0x300 * (port))
#define GPIO_PIN_CNF(port, pin) REGISTER(0x50000700 + 0x300 * (port) + 4 * (pin))

enum { PIN_OUTPUT = 3, PIN_INPUT_PULLED_UP = 3 << 2, UART_ON = 4 };

/* A fraction of 16 MHz in 32 bits, of which the upper 20 count. */
#define BAUDRATE ((uint32_t)((((uint64_t)UART_BAUD << 20) + 8000000) / 16000000) << 12)

void link_start(uint32_t clock_hz) {
    (void)clock_hz;
    GPIO_OUTSET(UART_TX_PORT) = 1u << UART_TX_PIN;
    GPIO_PIN_CNF(UART_TX_PORT, UART_TX_PIN) = PIN_OUTPUT;
    GPIO_PIN_CNF(UART_RX_PORT, UART_RX_PIN) = PIN_INPUT_PULLED_UP;
    UART_PSEL_TXD = UART_TX_PORT << 5 | UART_TX_PIN;
    UART_PSEL_RXD = UART_RX_PORT << 5 | UART_RX_PIN;
    UART_BAUDRATE = BAUDRATE;
    UART_ENABLE = UART_ON;
    UART_STARTTX = 1;
    UART_STARTRX = 1;
}

uint8_t link_get(void) {
    while (!UART_RXDRDY) {
    }
    UART_RXDRDY = 0; /* first, for reading RXD raises the event again if more bytes wait */
    return UART_RXD;
}

void link_put(uint8_t byte) {
    UART_TXDRDY = 0;
    UART_TXD = byte;
    while (!UART_TXDRDY) {
    }
}

void link_flush(void) {}
