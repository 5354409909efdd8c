/* A qemu plugin that prints how many instructions ran between the program's calls of sched_yield.
 *
 * Debian ships no header for plugins, so the few calls that it needs are declared here. */
#include <inttypes.h>
#include <stddef.h>
#include <stdio.h>

enum { NO_REGISTERS = 0 };

struct block;
size_t qemu_plugin_tb_n_insns(const struct block *);
void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t, void (*)(uint64_t, struct block *));
void qemu_plugin_register_vcpu_tb_exec_cb(struct block *, void (*)(unsigned, void *), int, void *);
void qemu_plugin_register_vcpu_syscall_ret_cb(uint64_t,
                                              void (*)(uint64_t, unsigned, int64_t, int64_t));

int qemu_plugin_version = PLUGIN_VERSION;
static uint64_t count;

static void executed(unsigned cpu, void *length) { (void)cpu, count += (uintptr_t)length; }

static void translated(uint64_t id, struct block *block) {
    void *length = (void *)qemu_plugin_tb_n_insns(block);
    (void)id, qemu_plugin_register_vcpu_tb_exec_cb(block, executed, NO_REGISTERS, length);
}

static void called(uint64_t id, unsigned cpu, int64_t number, int64_t result) {
    (void)id, (void)cpu, (void)result;
    if (number != SCHED_YIELD) return;
    fprintf(stderr, "%" PRIu64 "\n", count);
    count = 0;
}

int qemu_plugin_install(uint64_t id, const void *info, int argc, char **argv) {
    (void)info, (void)argc, (void)argv;
    qemu_plugin_register_vcpu_tb_trans_cb(id, translated);
    qemu_plugin_register_vcpu_syscall_ret_cb(id, called);
    return 0;
}
