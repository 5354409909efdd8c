/* AVX2 with the 256-bit byte product of Intel's Alder Lake and later.
 *
 * AVX-512 has the same instruction in another encoding. ONNXLUT_EVEX_VNNI builds with that one, so
 * that these kernels can be tested on a CPU that has only AVX-512's. */
#if defined(ONNXLUT_EVEX_VNNI) && defined(__clang__)
#define TARGET LUT_TARGET("avx2,fma,avx512vl,avx512vnni")
#define DOT_BYTES _mm256_dpbusd_epi32
#elif defined(ONNXLUT_EVEX_VNNI)
#define TARGET LUT_TARGET_AVX2
#define ENCODING "%{evex%} "
#else
#define TARGET LUT_TARGET("avx2,fma,avxvnni")
#define DOT_BYTES _mm256_dpbusd_avx_epi32
#define ENCODING "%{vex%} "
#endif

#include "vectors/avx2.h"

/* Unsigned by signed. The assembly is there for the reason that dot_pairs gives. */
LUT_INLINE TARGET Ints dot_bytes(Ints sum, Ints a, Ints b) {
#if defined(__GNUC__) && !defined(__clang__)
    __asm__(ENCODING "vpdpbusd %2, %1, %0" : "+x"(sum) : "x"(a), "x"(b));
    return sum;
#else
    return DOT_BYTES(sum, a, b);
#endif
}
