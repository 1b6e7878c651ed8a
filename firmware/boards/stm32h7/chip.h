/* STM32H743: where the USART driver finds its clocks and pins. */
#ifndef HARNESS_CHIP_H
#define HARNESS_CHIP_H

#define RCC_BASE 0x58024400
#define RCC_GPIO_ENR REGISTER(RCC_BASE + 0xE0)
#define RCC_APB1ENR REGISTER(RCC_BASE + 0xE8)
#define RCC_APB2ENR REGISTER(RCC_BASE + 0xF0)
#define APB2_USART1EN (1u << 4)
#define GPIOA_BASE 0x58020000
#define USART1_BASE 0x40011000
#define APB_DIVIDER 4 /* 2 to the AHB, and 2 from there */

#endif
