/* STM32F4: the PLL on the internal 16 MHz oscillator, which is also the fall-back. */
#include "chip.h"
#include "image_config.h"
#include "port.h"

#define RCC_CR REGISTER(RCC_BASE + 0x00)
#define RCC_PLLCFGR REGISTER(RCC_BASE + 0x04)
#define RCC_CFGR REGISTER(RCC_BASE + 0x08)
#define FLASH_ACR REGISTER(0x40023C00)
#define PWR_CR REGISTER(0x40007000)
#define PWR_CSR REGISTER(0x40007004)

enum { CR_PLLON = 1 << 24, CR_PLLRDY = 1 << 25, APB1_PWREN = 1 << 28 };
enum {
    CFGR_SW_PLL = 2,
    CFGR_SWS = 3 << 2,
    CFGR_SWS_PLL = 2 << 2,
    CFGR_APB_DIV4 = 5 << 10 | 5 << 13
};
enum { ACR_LATENCY = 15, ACR_PREFETCH_AND_CACHES = 7 << 8 };
enum { PWR_VOS_SCALE1 = 3 << 14, PWR_OVERDRIVE = 1 << 16, PWR_OVERDRIVE_SWITCH = 1 << 17 };

#define HSI_HZ 16000000u
#define MHZ (BOARD_CLOCK_HZ / 1000000)
#define WAIT_STATES ((MHZ - 1) / 30) /* at 2.7 V or more */
#define PLL_P (MHZ < 96 ? 4 : 2)     /* keeps the VCO, at 1 MHz * N, within 192-432 MHz */

/* Each of these bits has its ready flag at the same place in PWR_CSR. */
static int enable_power_mode(uint32_t bit) {
    PWR_CR |= bit;
    return wait_for(&PWR_CSR, bit, bit);
}

static int start_pll(void) {
    RCC_APB1ENR |= APB1_PWREN;
    (void)RCC_APB1ENR;
    if (MHZ > 84) {
        PWR_CR |= PWR_VOS_SCALE1;
    }
    /* M, N, P and Q; the source bit stays 0, for the internal oscillator. */
    set_field(&RCC_PLLCFGR, 0x0F437FFF, 16 | MHZ * PLL_P << 6 | (PLL_P / 2 - 1) << 16 | 9 << 24);
    RCC_CR |= CR_PLLON;
    return wait_for(&RCC_CR, CR_PLLRDY, CR_PLLRDY) &&
           (MHZ <= 168 ||
            (enable_power_mode(PWR_OVERDRIVE) && enable_power_mode(PWR_OVERDRIVE_SWITCH)));
}

uint32_t board_start(void) {
    RCC_CFGR = CFGR_APB_DIV4;
    FLASH_ACR = ACR_PREFETCH_AND_CACHES | WAIT_STATES;
    if (start_pll() && wait_for(&FLASH_ACR, ACR_LATENCY, WAIT_STATES)) {
        RCC_CFGR = CFGR_APB_DIV4 | CFGR_SW_PLL;
        if (wait_for(&RCC_CFGR, CFGR_SWS, CFGR_SWS_PLL)) {
            return BOARD_CLOCK_HZ;
        }
        RCC_CFGR = CFGR_APB_DIV4;
    }
    return HSI_HZ;
}
