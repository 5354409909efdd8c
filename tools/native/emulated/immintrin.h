/* Stands in for the compiler's header, so that the AVX-512 kernels run on a CPU with only AVX2.
 * SIMDe emulates most intrinsics, and those that its version 0.7 lacks follow. GCC only. */
#pragma GCC system_header
#include_next <immintrin.h>

#ifndef ONNXLUT_EMULATED_H
#define ONNXLUT_EMULATED_H
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

#include "common/cpu.h"

/* The build's own flags give AVX2, and the compiler must use no more. */
#undef LUT_TARGET
#define LUT_TARGET(features)

typedef union {
    __m512 ps;
    __m512i si;
    __m256i half;
    __m128i quarter;
    float f32[16];
    int32_t i32[16];
    uint32_t u32[16];
    int16_t i16[32];
    uint8_t u8[64];
} Lanes;

/* clang-format off */
#define LANEWISE(result, field, value) \
    Lanes y; \
    for (size_t i = 0; i < sizeof y / sizeof *y.field; i++) y.field[i] = (value); \
    return y.result
#define REDUCE(type, start, step) \
    type y = (start); \
    for (size_t i = 0; i < 16; i++) y = (step); \
    return y

static inline __m512i widen_shorts(Lanes x) { LANEWISE(si, i32, x.i16[i]); }
static inline __m512i bytes_to_shorts(Lanes x) { LANEWISE(si, i16, x.u8[i]); }
static inline __m512i bytes_to_ints(Lanes x) { LANEWISE(si, i32, x.u8[i]); }
static inline __m512i extend(Lanes x) { LANEWISE(si, i32, i < 8 ? x.i32[i] : 0); }
static inline __m512 ints_to_floats(Lanes x) { LANEWISE(ps, f32, (float)x.i32[i]); }
static inline __m512i rounded(Lanes x) { LANEWISE(si, i32, _mm_cvtss_si32(_mm_set_ss(x.f32[i]))); }
static inline __m512i truncated(Lanes x) { LANEWISE(si, i32, _mm_cvttss_si32(_mm_set_ss(x.f32[i]))); }
static inline __m512 load_masked(unsigned mask, const float *from) {
    LANEWISE(ps, f32, mask >> i & 1 ? from[i] : 0.0f);
}
static inline __m512 permute_fours(Lanes x, unsigned order) {
    LANEWISE(ps, u32, x.u32[i / 4 * 4 + (order >> i % 4 * 2 & 3)]);
}
static inline __m512 shuffle_fours(Lanes a, Lanes b, unsigned order) {
    LANEWISE(ps, u32, (i < 8 ? a : b).u32[(order >> i / 4 * 2 & 3) * 4 + i % 4]);
}
static inline int sum_of(Lanes x) { REDUCE(uint32_t, 0, y + x.u32[i]); }
static inline uint32_t largest_unsigned(Lanes x) { REDUCE(uint32_t, 0, y > x.u32[i] ? y : x.u32[i]); }
static inline float largest_float(Lanes x) { REDUCE(float, x.f32[0], y > x.f32[i] ? y : x.f32[i]); }
static inline uint16_t nonzero(Lanes x) { REDUCE(uint16_t, 0, y | (x.u8[i] != 0) << i); }
static inline void store_masked(float *to, unsigned mask, Lanes x) {
    for (size_t i = 0; i < 16; i++) if (mask >> i & 1) to[i] = x.f32[i];
}

#define _mm512_cvtepi16_epi32(x) widen_shorts((Lanes){.half = x})
#define _mm512_cvtepu8_epi16(x) bytes_to_shorts((Lanes){.half = x})
#define _mm512_cvtepu8_epi32(x) bytes_to_ints((Lanes){.quarter = x})
#define _mm512_zextsi256_si512(x) extend((Lanes){.half = x})
#define _mm512_cvtepi32_ps(x) ints_to_floats((Lanes){.si = x})
#define _mm512_cvtps_epi32(x) rounded((Lanes){.ps = x})
#define _mm512_cvttps_epi32(x) truncated((Lanes){.ps = x})
#define _mm512_maskz_loadu_ps load_masked
#define _mm512_mask_storeu_ps(to, mask, x) store_masked(to, mask, (Lanes){.ps = x})
#define _mm512_permute_ps(x, order) permute_fours((Lanes){.ps = x}, order)
#define _mm512_shuffle_f32x4(a, b, order) shuffle_fours((Lanes){.ps = a}, (Lanes){.ps = b}, order)
#define _mm512_reduce_add_epi32(x) sum_of((Lanes){.si = x})
#define _mm512_reduce_max_epu32(x) largest_unsigned((Lanes){.si = x})
#define _mm512_reduce_max_ps(x) largest_float((Lanes){.ps = x})
#define _mm_test_epi8_mask(a, b) nonzero((Lanes){.quarter = _mm_and_si128(a, b)})
#define _mm512_mask_cmp_ps_mask(mask, a, b, test) ((mask) & _mm512_cmp_ps_mask(a, b, test))
/* clang-format on */
#endif
