/* Nothing but independent multiply-adds, of the kind that each kernel uses.
 * Each function returns how many it made. timing.py compiles and times this. */
enum { ROUNDS = 100000, CHAINS = 12 };

#define REPEAT(chain) ".irp n,0,1,2,3,4,5,6,7,8,9,10,11\n" chain "\n.endr"

#ifdef __x86_64__
#define VECTORS                                                                                    \
    "xmm0", "xmm1", "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10",       \
        "xmm11", "xmm12"

long avx512(void) {
    if (!__builtin_cpu_supports("avx512vnni")) return 0;
    for (int i = 0; i < ROUNDS; i++)
        __asm__ volatile(REPEAT("vpdpbusd %%zmm14, %%zmm15, %%zmm\\n")::: VECTORS);
    __asm__ volatile("vzeroupper");
    return 64L * CHAINS * ROUNDS;
}

long avx2_bytes(void) {
    for (int i = 0; i < ROUNDS; i++)
        __asm__ volatile(REPEAT("vpmaddubsw %%ymm14, %%ymm15, %%ymm12\n"
                                "vpmaddwd %%ymm14, %%ymm12, %%ymm12\n"
                                "vpaddd %%ymm12, %%ymm\\n, %%ymm\\n")::
                             : VECTORS);
    __asm__ volatile("vzeroupper");
    return 32L * CHAINS * ROUNDS;
}

long avx2(void) {
    for (int i = 0; i < ROUNDS; i++)
        __asm__ volatile(REPEAT("vpmaddwd %%ymm14, %%ymm15, %%ymm12\n"
                                "vpaddd %%ymm12, %%ymm\\n, %%ymm\\n")::
                             : VECTORS);
    __asm__ volatile("vzeroupper");
    return 16L * CHAINS * ROUNDS;
}
#endif
