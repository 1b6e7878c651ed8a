/* Reset and faults, for any Cortex-M. */
#include "layer_hook.h"
#include "meter.h"
#include "port.h"
#include "server.h"
#include "stack.h"

#define VTOR REGISTER(0xE000ED08)
#define AIRCR REGISTER(0xE000ED0C)
#define CFSR REGISTER(0xE000ED28)
#define MMFAR REGISTER(0xE000ED34)
#define BFAR REGISTER(0xE000ED38)
#define CPACR REGISTER(0xE000ED88)
#define MPU_TYPE REGISTER(0xE000ED90)
#define MPU_CTRL REGISTER(0xE000ED94)
#define MPU_RBAR REGISTER(0xE000ED9C)
#define MPU_RASR REGISTER(0xE000EDA0)

#define AIRCR_RESET 0x05FA0004u
#define CFSR_MMFAR_VALID (1u << 7)
#define CFSR_STACKING_FAILED (1u << 4 | 1u << 12 | 1u << 20) /* MSTKERR, STKERR, STKOF */
#define RETURN_TO_PROCESS_STACK 4u

extern uint32_t data_image[], data_start[], data_end[], bss_end[];
extern uint32_t model_stack_start[], harness_stack_end[];

void reset_handler(void);
void fault_handler(void);

static const struct {
    uint32_t *stack;
    void (*handlers[15])(void);
} vectors __attribute__((section(".vectors"), used)) = {
    harness_stack_end,
    {reset_handler, fault_handler, fault_handler, fault_handler, fault_handler, fault_handler,
     fault_handler, 0, 0, 0, fault_handler, fault_handler, 0, fault_handler, meter_interrupt},
};

/* Makes an overflow of the model's stack, which lies at the start of RAM, fault at once. */
static void guard_model_stack(void) {
#if defined(__ARM_ARCH_8M_MAIN__)
    __asm__ volatile("msr psplim, %0" : : "r"(model_stack_start));
#elif __ARM_ARCH == 7
    const uint32_t start = (uint32_t)model_stack_start;
    const uint32_t size_log2 = __builtin_ctz(start | 1u << 20);
    if (MPU_TYPE & 0xFF00) {
        MPU_RBAR = (start - (1u << size_log2)) | 1u << 4; /* region 0 */
        MPU_RASR = (size_log2 - 1) << 1 | 1;              /* no access */
        MPU_CTRL = 5;                                     /* on, over the default memory map */
    }
#endif
}

void reset_handler(void) {
#if defined(__ARM_FP) || defined(__ARM_FEATURE_MVE)
    CPACR |= 0xFu << 20;
#endif
    VTOR = (uint32_t)&vectors;
    guard_model_stack();
    barrier();
    const uint32_t clock_hz = board_start();
    const uint32_t *initial = data_image;
    for (uint32_t *word = data_start; word < bss_end; word++) {
        *word = word < data_end ? *initial++ : 0;
    }
    link_start(clock_hz);
    for (;;) {
        serve(link_get(), clock_hz);
    }
}

/* `saved` is the frame that the core pushed: r0-r3, r12, lr, pc and xpsr. */
__attribute__((used)) void report_fault(const uint32_t *saved, uint32_t exception,
                                        uint32_t exception_return) {
    static fault_report fault;
#if __ARM_ARCH_ISA_THUMB == 2
    fault.status = CFSR;
    fault.address = fault.status & CFSR_MMFAR_VALID ? MMFAR : BFAR;
#endif
    const int frame_lost = saved < model_stack_start || saved + 8 > harness_stack_end ||
                           (fault.status & CFSR_STACKING_FAILED);
    const int in_model = exception_return & RETURN_TO_PROCESS_STACK;
    fault.exception = exception;
    fault.stack_overflowed = in_model && (frame_lost || stack_exhausted());
    fault.layers_done = trial_progress.layers_done;
    if (!frame_lost) {
        fault.lr = saved[5];
        fault.pc = saved[6];
    }
    serve_fault(&fault, link_get);
    barrier();
    AIRCR = AIRCR_RESET;
    for (;;) {
    }
}

__attribute__((naked)) void fault_handler(void) {
    __asm__ volatile(".syntax unified\n"
                     "   mov r2, lr\n"
                     "   mrs r0, psp\n"
                     "   lsls r1, r2, #29\n" /* RETURN_TO_PROCESS_STACK becomes the sign */
                     "   bmi 1f\n"
                     "   mrs r0, msp\n"
                     "1: mrs r1, ipsr\n"
                     "   bl report_fault");
}
