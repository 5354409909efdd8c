#include "common/cpu.h"

#include <stddef.h>
#include <stdint.h>

const char *lut_isa_name(LutIsa isa) {
    static const char *const names[LUT_ISA_COUNT] = {"scalar", "neon", "avx2", "avxvnni", "avx512"};
    return names[isa];
}

#ifdef __APPLE__
int sysctlbyname(const char *name, void *value, size_t *size, void *update, size_t update_size);

static inline bool system_says(const char *name) {
    int present = 0;
    size_t size = sizeof present;
    return sysctlbyname(name, &present, &size, NULL, 0) == 0 && present;
}
#endif

#if defined(LUT_X86)

#ifdef _MSC_VER
#include <intrin.h>
#else
#include <cpuid.h>
#endif

#ifdef ONNXLUT_EMULATED /* for tests: see tools/native/emulated */
enum { EMULATED = true };
#else
enum { EMULATED = false };
#endif

enum { EAX, EBX, ECX, EDX };

static uint32_t cpuid(unsigned leaf, unsigned subleaf, int which) {
#ifdef _MSC_VER
    int r[4];
    __cpuidex(r, (int)leaf, (int)subleaf);
#else
    unsigned r[4];
    __cpuid_count(leaf, subleaf, r[EAX], r[EBX], r[ECX], r[EDX]);
#endif
    return (uint32_t)r[which];
}

/* The register files that the operating system saves on a context switch. */
static uint32_t saved_registers(void) {
#if defined(_MSC_VER) && !defined(__clang__)
    return (uint32_t)_xgetbv(0);
#else
    uint32_t low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
#if defined(__APPLE__) && __ENVIRONMENT_MAC_OS_X_VERSION_MIN_REQUIRED__ >= 120200
    /* macOS shows AVX-512's only after a thread has used them. Before 12.2 a signal spoilt them. */
    if (system_says("hw.optional.avx512f")) low |= 0xe0;
#endif
    return low;
#endif
}

static bool all(uint32_t bits, uint32_t wanted) {
    return (bits & wanted) == wanted;
}

static bool has_narrow_vnni(void) {
#if !defined(LUT_BUILDS_AVX_VNNI)
    return false;
#elif defined(ONNXLUT_EVEX_VNNI) /* see vectors/avx_vnni.h */
    return lut_cpu_has(LUT_AVX512_VNNI);
#else
    return cpuid(7, 0, EAX) >= 1 && all(cpuid(7, 1, EAX), 1u << 4);
#endif
}

bool lut_cpu_runs(LutIsa isa) {
    if (EMULATED && isa == LUT_AVX512) return lut_cpu_runs(LUT_AVX2);
    if (isa == LUT_AVX_VNNI) return lut_cpu_runs(LUT_AVX2) && has_narrow_vnni();
    const uint32_t fma_osxsave_avx = 1u << 12 | 1u << 27 | 1u << 28, avx2 = 1u << 5;
    const uint32_t avx512_f_dq_bw_vl = 1u << 16 | 1u << 17 | 1u << 30 | 1u << 31;
    const uint32_t ymm = 0x06, zmm = 0xe6;
    if (isa != LUT_AVX2 && isa != LUT_AVX512) return isa == LUT_SCALAR;
    if (cpuid(0, 0, EAX) < 7 || !all(cpuid(1, 0, ECX), fma_osxsave_avx)) return false;
    bool wide = isa == LUT_AVX512;
    return all(saved_registers(), wide ? zmm : ymm) &&
           all(cpuid(7, 0, EBX), wide ? avx2 | avx512_f_dq_bw_vl : avx2);
}

bool lut_cpu_has(LutExtension extension) {
    return extension == LUT_AVX512_VNNI && lut_cpu_runs(LUT_AVX512) &&
           (EMULATED || all(cpuid(7, 0, ECX), 1u << 11));
}

#elif defined(LUT_ARM)

#if defined(__linux__)
#include <sys/auxv.h>
#endif

bool lut_cpu_runs(LutIsa isa) {
    return isa == LUT_SCALAR || isa == LUT_NEON;
}

bool lut_cpu_has(LutExtension extension) {
    const bool dot = extension == LUT_NEON_DOT;
    if (!dot && (extension != LUT_NEON_I8MM || !lut_cpu_has(LUT_NEON_DOT))) return false;
#if defined(__linux__)
    const unsigned long asimddp = 1ul << 20, i8mm = 1ul << 13;
    return (dot ? getauxval(AT_HWCAP) & asimddp : getauxval(AT_HWCAP2) & i8mm) != 0;
#elif defined(__APPLE__)
    return system_says(dot ? "hw.optional.arm.FEAT_DotProd" : "hw.optional.arm.FEAT_I8MM");
#else
    return false;
#endif
}

#else

bool lut_cpu_runs(LutIsa isa) {
    return isa == LUT_SCALAR;
}

bool lut_cpu_has(LutExtension extension) {
    (void)extension;
    return false;
}

#endif
