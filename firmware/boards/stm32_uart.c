/* USART1, 2 or 3 of any STM32, polled. The family's chip.h says where things are. */
#include "chip.h"
#include "image_config.h"
#include "port.h"

#if UART_NUMBER == 1
#define USART USART1_BASE
#define ENABLE_USART_CLOCK() (RCC_APB2ENR |= APB2_USART1EN)
#else
#define USART (0x40004400 + 0x400 * (UART_NUMBER - 2))
#define ENABLE_USART_CLOCK() (RCC_APB1ENR |= 1u << (15 + UART_NUMBER))
#endif

#ifdef USART_HAS_ONE_DATA_REGISTER
#define USART_STATUS REGISTER(USART + 0x00)
#define USART_RDR REGISTER(USART + 0x04)
#define USART_TDR USART_RDR
#define USART_BRR REGISTER(USART + 0x08)
#define USART_CR1 REGISTER(USART + 0x0C)
#define CR1_UE (1u << 13)
#else
#define USART_CR1 REGISTER(USART + 0x00)
#define USART_CR3 REGISTER(USART + 0x08)
#define USART_BRR REGISTER(USART + 0x0C)
#define USART_STATUS REGISTER(USART + 0x1C)
#define USART_RDR REGISTER(USART + 0x24)
#define USART_TDR REGISTER(USART + 0x28)
#define CR1_UE (1u << 0)
#define CR3_OVRDIS (1u << 12)
#endif

enum { CR1_RE = 1 << 2, CR1_TE = 1 << 3, STATUS_RXNE = 1 << 5, STATUS_TXE = 1 << 7 };
enum { GPIO_MODER = 0x00, GPIO_PUPDR = 0x0C, GPIO_AFR = 0x20 };
enum { MODE_ALTERNATE = 2, PULL_UP = 1, FUNCTION_USART = 7 };

/* Pins of the L4 and H7 start in analog mode, 3, so each field is cleared as well as set. */
static void connect_pin(uint32_t port, uint32_t pin) {
    const uint32_t gpio = GPIOA_BASE + 0x400 * port, nibble = pin % 8 * 4;
    RCC_GPIO_ENR |= 1u << port;
    (void)RCC_GPIO_ENR; /* a clock starts a few cycles after it is enabled */
    set_field(&REGISTER(gpio + GPIO_AFR + pin / 8 * 4), 15u << nibble, FUNCTION_USART << nibble);
    set_field(&REGISTER(gpio + GPIO_PUPDR), 3u << 2 * pin, (uint32_t)PULL_UP << 2 * pin);
    set_field(&REGISTER(gpio + GPIO_MODER), 3u << 2 * pin, (uint32_t)MODE_ALTERNATE << 2 * pin);
}

void link_start(uint32_t clock_hz) {
    ENABLE_USART_CLOCK();
    connect_pin(UART_TX_PORT, UART_TX_PIN);
    connect_pin(UART_RX_PORT, UART_RX_PIN);
    USART_BRR = (clock_hz / APB_DIVIDER + UART_BAUD / 2) / UART_BAUD;
#ifdef CR3_OVRDIS
    USART_CR3 = CR3_OVRDIS; /* or bytes missed while the model runs would stop the receiver */
#endif
    USART_CR1 = CR1_UE | CR1_TE | CR1_RE;
}

uint8_t link_get(void) {
    while (!(USART_STATUS & STATUS_RXNE)) {
    }
    return USART_RDR;
}

void link_put(uint8_t byte) {
    while (!(USART_STATUS & STATUS_TXE)) {
    }
    USART_TDR = byte;
}

void link_flush(void) {}
