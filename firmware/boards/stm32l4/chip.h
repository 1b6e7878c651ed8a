/* STM32L4: where the USART driver finds its clocks and pins. */
#ifndef HARNESS_CHIP_H
#define HARNESS_CHIP_H

#define RCC_BASE 0x40021000
#define RCC_GPIO_ENR REGISTER(RCC_BASE + 0x4C)
#define RCC_APB1ENR REGISTER(RCC_BASE + 0x58)
#define RCC_APB2ENR REGISTER(RCC_BASE + 0x60)
#define APB2_USART1EN (1u << 14)
#define GPIOA_BASE 0x48000000
#define USART1_BASE 0x40013800
#define APB_DIVIDER 1

#endif
