/*
 * A plugin for QEMU, built for the host. It watches the loads and stores of the instructions that
 * lie in MODEL_BYTES from MODEL_START, where the model's constants are too. Its two counts are kept
 * in the file COUNTS, so that they can be read while QEMU runs.
 */
#define _POSIX_C_SOURCE 200809L
#include <fcntl.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/mman.h>

/* The few calls of QEMU's that are needed. Distributions seldom install its header. */
typedef void on_translation(uint64_t plugin, void *block);
typedef void on_access(unsigned core, uint32_t access, uint64_t address, void *context);
void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t plugin, on_translation *callback);
size_t qemu_plugin_tb_n_insns(const void *block);
void *qemu_plugin_tb_get_insn(const void *block, size_t index);
uint64_t qemu_plugin_insn_vaddr(const void *instruction);
void qemu_plugin_register_vcpu_mem_cb(void *instruction, on_access *callback, int registers,
                                      int directions, void *context);
unsigned qemu_plugin_mem_size_shift(uint32_t access);
enum { NO_REGISTERS = 0, LOADS_AND_STORES = 3 };

int qemu_plugin_version = INTERFACE_VERSION;

static struct {
    uint64_t flash_bytes, misaligned_cycles;
} *counts;

static int is_in_model(uint64_t address) {
    return address - MODEL_START < MODEL_BYTES;
}

/* A Cortex-M4 splits a misaligned access into aligned ones: three for a word at an odd address. */
static void count_access(unsigned core, uint32_t access, uint64_t address, void *context) {
    unsigned bytes = 1u << qemu_plugin_mem_size_shift(access);
    (void)core, (void)context;
    counts->flash_bytes += is_in_model(address) ? bytes : 0;
    if (address % 2 && bytes > 1) {
        counts->misaligned_cycles += bytes > 2 ? 2 : 1;
    } else if (address % 4 && bytes > 2) {
        counts->misaligned_cycles += 1;
    }
}

static void watch_block(uint64_t plugin, void *block) {
    (void)plugin;
    for (size_t i = 0; i < qemu_plugin_tb_n_insns(block); i++) {
        void *instruction = qemu_plugin_tb_get_insn(block, i);
        if (is_in_model(qemu_plugin_insn_vaddr(instruction))) {
            qemu_plugin_register_vcpu_mem_cb(instruction, count_access, NO_REGISTERS,
                                             LOADS_AND_STORES, NULL);
        }
    }
}

int qemu_plugin_install(uint64_t plugin, const void *system, int count, char **arguments) {
    (void)system, (void)count, (void)arguments;
    counts =
        mmap(NULL, sizeof *counts, PROT_READ | PROT_WRITE, MAP_SHARED, open(COUNTS, O_RDWR), 0);
    if (counts == MAP_FAILED) {
        return 1;
    }
    qemu_plugin_register_vcpu_tb_trans_cb(plugin, watch_block);
    return 0;
}
