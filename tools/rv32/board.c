/* All that a compiled model needs around it, on the Linux system calls that qemu-riscv32 answers.
 *
 * stdin holds the weights and then the inputs. stdout gets the outputs. A C library's own allocator
 * and printf would bring division routines with them, so small stand-ins are here. */
#include "board.h"

#include <stdio.h>
#include <stdlib.h>

enum { READ = 63, WRITE = 64, EXIT = 93, SCHED_YIELD = 124 };

static long system_call(long number, long first, const void *second, long third) {
    register long a0 __asm__("a0") = first, a2 __asm__("a2") = third, a7 __asm__("a7") = number;
    register const void *a1 __asm__("a1") = second;
    __asm__ volatile("ecall" : "+r"(a0) : "r"(a1), "r"(a2), "r"(a7) : "memory");
    return a0;
}

static void fail(void) { system_call(EXIT, 1, NULL, 0); }

void receive(void *data, size_t size) {
    static char buffer[1 << 16];
    static long at, filled;
    for (char *byte = data; size--; *byte++ = buffer[at++]) {
        if (at < filled) continue;
        at = 0;
        if ((filled = system_call(READ, 0, buffer, sizeof buffer)) <= 0) fail();
    }
}

void send(const void *data, size_t size) {
    for (long sent; size; data = (const char *)data + sent, size -= (size_t)sent)
        if ((sent = system_call(WRITE, 1, data, (long)size)) <= 0) fail();
}

void mark(void) { system_call(SCHED_YIELD, 0, NULL, 0); }

/* The generated code takes all its buffers at its start, and frees them at its end. */
void *malloc(size_t size) {
    static _Alignas(16) char heap[1 << 29];
    static size_t used;
    size = (size + 15) & ~(size_t)15;
    if (size > sizeof heap - used) fail();
    used += size;
    return heap + used - size;
}

void free(void *memory) { (void)memory; }

static FILE weights;
FILE *const stderr = &weights;

FILE *fopen(const char *path, const char *mode) { return (void)path, (void)mode, &weights; }

int fclose(FILE *file) { return (void)file, 0; }

int fprintf(FILE *file, const char *format, ...) { return (void)file, (void)format, fail(), 0; }

size_t fread(void *data, size_t size, size_t count, FILE *file) {
    return (void)file, receive(data, size * count), count;
}

void _start(void) {
    run();
    system_call(EXIT, 0, NULL, 0);
}
