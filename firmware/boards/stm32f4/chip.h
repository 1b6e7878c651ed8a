/* STM32F4: where the USART driver finds its clocks and pins. */
#ifndef CHIP_H
#define CHIP_H

#define RCC_BASE 0x40023800
#define RCC_GPIO_ENR REGISTER(RCC_BASE + 0x30)
#define RCC_APB1ENR REGISTER(RCC_BASE + 0x40)
#define RCC_APB2ENR REGISTER(RCC_BASE + 0x44)
#define APB2_USART1EN (1u << 4)
#define GPIOA_BASE 0x40020000
#define USART1_BASE 0x40011000
#define USART_HAS_ONE_DATA_REGISTER
#define APB_DIVIDER 4

#endif
