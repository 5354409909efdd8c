/* Which instruction set the kernels use. */
#ifndef ONNXLUT_CPU_H
#define ONNXLUT_CPU_H

#include <stdbool.h>

/* Every kernel file is compiled on every target and is empty on the wrong one, and functions name
 * their own instruction set. So no file needs its own flags, and universal builds work. */
#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#define LUT_X86 1
#elif defined(__aarch64__) && defined(__AARCH64EL__) || defined(_M_ARM64)
#define LUT_ARM 1
#endif

/* An older compiler builds the library without these kernels. */
#if defined(__clang__) ? __clang_major__ >= 13 : __GNUC__ >= 11
#if defined(LUT_X86) && !defined(_MSC_VER)
#define LUT_BUILDS_AVX_VNNI 1
#elif defined(LUT_ARM)
#define LUT_BUILDS_I8MM 1
#endif
#endif

#if defined(__GNUC__) || defined(__clang__)
#define LUT_TARGET(features) __attribute__((target(features)))
#define LUT_INLINE static inline __attribute__((always_inline))
#define LUT_NOINLINE __attribute__((noinline))
#define LUT_UNROLL _Pragma("GCC unroll 4")
#define UNROLLED _Pragma("GCC unroll 16")
#else
#define LUT_TARGET(features)
#define LUT_INLINE static __forceinline
#define LUT_NOINLINE __declspec(noinline)
#define LUT_UNROLL
#define UNROLLED
#endif

#define LUT_TARGET_AVX2 LUT_TARGET("avx2,fma")
#define LUT_TARGET_AVX512 LUT_TARGET("avx2,fma,avx512f,avx512bw,avx512dq,avx512vl")

/* From least to most preferred. */
typedef enum { LUT_SCALAR, LUT_NEON, LUT_AVX2, LUT_AVX_VNNI, LUT_AVX512, LUT_ISA_COUNT } LutIsa;

typedef enum { LUT_AVX512_VNNI, LUT_NEON_DOT, LUT_NEON_I8MM } LutExtension;

const char *lut_isa_name(LutIsa isa);
bool lut_cpu_runs(LutIsa isa);
bool lut_cpu_has(LutExtension extension);

#endif
