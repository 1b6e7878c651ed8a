/* STM32H742, 743, 750 and 753: the PLL on the internal 64 MHz oscillator, which is also the
 * fall-back, and both caches. Other H7 parts have other power registers and need their own port. */
#include "chip.h"
#include "image_config.h"
#include "port.h"

#define RCC_CR REGISTER(RCC_BASE + 0x00)
#define RCC_CFGR REGISTER(RCC_BASE + 0x10)
#define RCC_D1CFGR REGISTER(RCC_BASE + 0x18)
#define RCC_D2CFGR REGISTER(RCC_BASE + 0x1C)
#define RCC_D3CFGR REGISTER(RCC_BASE + 0x20)
#define RCC_PLLCKSELR REGISTER(RCC_BASE + 0x28)
#define RCC_PLLCFGR REGISTER(RCC_BASE + 0x2C)
#define RCC_PLL1DIVR REGISTER(RCC_BASE + 0x30)
#define PWR_CSR1 REGISTER(0x58024804)
#define PWR_CR3 REGISTER(0x5802480C)
#define PWR_D3CR REGISTER(0x58024818)
#define FLASH_ACR REGISTER(0x52002000)
#define DBGMCU_IDCODE REGISTER(0x5C001000)
#define AXI_TARG7_FN_MOD REGISTER(0x51008108)
#define SCB_CCR REGISTER(0xE000ED14)
#define SCB_CCSIDR REGISTER(0xE000ED80)
#define SCB_CSSELR REGISTER(0xE000ED84)
#define SCB_ICIALLU REGISTER(0xE000EF50)
#define SCB_DCISW REGISTER(0xE000EF60)

enum { CR_PLL1ON = 1 << 24, CR_PLL1RDY = 1 << 25 };
enum { CFGR_SW_PLL1 = 3, CFGR_SWS = 7 << 3, CFGR_SWS_PLL1 = 3 << 3 };
enum { AHB_DIV2 = 8, APB_DIV2 = 4 };
enum { PLL_INPUT_2_TO_4_MHZ = 1 << 2, PLL_P_ON = 1 << 16 };
enum { CR3_SUPPLY = 7, CR3_LDOEN = 2, VOS_SCALE1 = 3 << 14, VOS_READY = 1 << 13 };
enum { ACR_TIMING = 0x3F, ACR_FOR_200_MHZ = 2 << 4 | 2 };
enum { CCR_DATA_CACHE = 1 << 16, CCR_INSTRUCTION_CACHE = 1 << 17 };

#define HSI_HZ 64000000u
#define MHZ (BOARD_CLOCK_HZ / 1000000)

static int raise_voltage(void) {
    set_field(&PWR_CR3, CR3_SUPPLY, CR3_LDOEN); /* the scale is locked until the supply is named */
    if (!wait_for(&PWR_CSR1, VOS_READY, VOS_READY)) {
        return 0;
    }
    PWR_D3CR |= VOS_SCALE1;
    (void)PWR_D3CR;
    return wait_for(&PWR_D3CR, VOS_READY, VOS_READY);
}

/* 64 MHz / 32 * N / 2. The register holds N - 1 and P - 1. */
static int start_pll(void) {
    set_field(&RCC_PLLCKSELR, 0x3F3, 32 << 4);
    RCC_PLLCFGR = PLL_INPUT_2_TO_4_MHZ | PLL_P_ON;
    set_field(&RCC_PLL1DIVR, 0xFFFF, (MHZ - 1) | (2 - 1) << 9);
    RCC_CR |= CR_PLL1ON;
    return wait_for(&RCC_CR, CR_PLL1RDY, CR_PLL1RDY);
}

static uint32_t start_clock(void) {
    RCC_D1CFGR = AHB_DIV2 | APB_DIV2 << 4;
    RCC_D2CFGR = APB_DIV2 << 4 | APB_DIV2 << 8;
    RCC_D3CFGR = APB_DIV2 << 4;
    FLASH_ACR = ACR_FOR_200_MHZ;
    if (raise_voltage() && start_pll() && wait_for(&FLASH_ACR, ACR_TIMING, ACR_FOR_200_MHZ)) {
        RCC_CFGR = CFGR_SW_PLL1;
        if (wait_for(&RCC_CFGR, CFGR_SWS, CFGR_SWS_PLL1)) {
            return BOARD_CLOCK_HZ;
        }
        RCC_CFGR = 0;
    }
    return HSI_HZ;
}

static void start_caches(void) {
    SCB_ICIALLU = 0;
    SCB_CSSELR = 0;
    barrier();
    const uint32_t last_set = SCB_CCSIDR >> 13 & 0x7FFF;
    for (uint32_t set = 0; set <= last_set; set++) {
        for (uint32_t way = 0; way < 4; way++) {
            SCB_DCISW = way << 30 | set << 5;
        }
    }
    barrier();
#ifdef LINK_IS_PROBE
    SCB_CCR |= CCR_INSTRUCTION_CACHE; /* a probe would not see what the data cache holds back */
#else
    SCB_CCR |= CCR_INSTRUCTION_CACHE | CCR_DATA_CACHE;
#endif
    barrier();
}

uint32_t board_start(void) {
    const uint32_t clock_hz = start_clock();
    if (DBGMCU_IDCODE < 0x20000000) {
        AXI_TARG7_FN_MOD = 1; /* revision Y may corrupt overlapping reads of the AXI SRAM */
    }
    start_caches();
    return clock_hz;
}
