/* STM32L4: the PLL on the internal 16 MHz oscillator. The fall-back is the 4 MHz of reset.
 * The regulator starts in range 1, which allows 80 MHz. */
#include "chip.h"
#include "image_config.h"
#include "port.h"

#define RCC_CR REGISTER(RCC_BASE + 0x00)
#define RCC_CFGR REGISTER(RCC_BASE + 0x08)
#define RCC_PLLCFGR REGISTER(RCC_BASE + 0x0C)
#define FLASH_ACR REGISTER(0x40022000)

enum { CR_HSION = 1 << 8, CR_HSIRDY = 1 << 10, CR_PLLON = 1 << 24, CR_PLLRDY = 1 << 25 };
enum { CFGR_SW_PLL = 3, CFGR_SWS_PLL = 3 << 2 };
enum { PLL_FROM_HSI = 2, PLL_M_4 = 3 << 4, PLL_R_ON = 1 << 24, PLL_R_4 = 1 << 25 };
enum { ACR_LATENCY = 7, ACR_PREFETCH_AND_CACHES = 7 << 8 };

#define MSI_HZ 4000000u
#define MHZ (BOARD_CLOCK_HZ / 1000000)
#define WAIT_STATES ((MHZ - 1) / 16)

static int start_pll(void) {
    RCC_CR |= CR_HSION;
    if (!wait_for(&RCC_CR, CR_HSIRDY, CR_HSIRDY)) {
        return 0;
    }
    RCC_PLLCFGR = PLL_FROM_HSI | PLL_M_4 | MHZ << 8 | PLL_R_4 | PLL_R_ON; /* 16 MHz / 4 * N / 4 */
    RCC_CR |= CR_PLLON;
    return wait_for(&RCC_CR, CR_PLLRDY, CR_PLLRDY);
}

uint32_t board_start(void) {
    FLASH_ACR = ACR_PREFETCH_AND_CACHES | WAIT_STATES;
    if (start_pll() && wait_for(&FLASH_ACR, ACR_LATENCY, WAIT_STATES)) {
        RCC_CFGR = CFGR_SW_PLL;
        if (wait_for(&RCC_CFGR, CFGR_SWS_PLL, CFGR_SWS_PLL)) {
            return BOARD_CLOCK_HZ;
        }
        RCC_CFGR = 0;
    }
    return MSI_HZ;
}
