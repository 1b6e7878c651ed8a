/* nRF51 and nRF52. The core has one speed; the crystal only makes it and the baud rate accurate,
 * and if it does not start the internal oscillator carries on. */
#include "image_config.h"
#include "port.h"

#define CLOCK_HFCLKSTART REGISTER(0x40000000)
#define CLOCK_HFCLKSTARTED REGISTER(0x40000100)
#define APPROTECT_DISABLE REGISTER(0x40000558)
#define NVMC_ICACHECNF REGISTER(0x4001E540)
#define UICR_APPROTECT REGISTER(0x10001208)

#define DEBUG_PORT_OPEN 0x5Au

uint32_t board_start(void) {
#if __ARM_ARCH == 7 /* nRF52 */
    /* Newer parts lock the debug port at each reset, unless both UICR and the firmware open it. */
    if ((UICR_APPROTECT & 0xFF) == DEBUG_PORT_OPEN) {
        APPROTECT_DISABLE = DEBUG_PORT_OPEN;
    }
    NVMC_ICACHECNF = 1;
#endif
    CLOCK_HFCLKSTART = 1;
    wait_for(&CLOCK_HFCLKSTARTED, 1, 1);
    return BOARD_CLOCK_HZ;
}
