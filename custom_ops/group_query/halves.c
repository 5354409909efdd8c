#include "group_query/halves.h"

#include <string.h>
#ifdef LUT_X86
#include <immintrin.h>
#elif defined(LUT_ARM)
#include <arm_neon.h>
#endif

#include "common/bits.h"

/* Makes no subnormal float on the way, since a thread may be set to flush those. */
LUT_INLINE float from_half(uint32_t half) {
    const uint32_t exponent = half & 0x7C00;
    const uint32_t small = 0u - (exponent == 0), special = 0u - (exponent == 0x7C00);
    const uint32_t rebased = ((half & 0x7FFF) << 13) + (112u << 23) + (small & 1u << 23);
    const float size = float_of(rebased) - float_of(small & bits_of(0x1p-14f));
    return float_of(bits_of(size) | (special & 0x7F800000) | (half & 0x8000) << 16);
}

/* To the nearest, with ties to even. */
LUT_INLINE uint16_t to_half(float x) {
    const uint32_t sign = bits_of(x) >> 16 & 0x8000, size = bits_of(x) & 0x7FFFFFFF;
    const uint32_t normal = (size - (112u << 23) + 0xFFF + (size >> 13 & 1)) >> 13;
    const uint32_t subnormal = bits_of(float_of(size) + 0.5f) - bits_of(0.5f);
    const uint32_t finite = size < bits_of(0x1p-14f) ? subnormal : normal;
    const uint32_t beyond = size > 0x7F800000 ? 0x7E00 : 0x7C00;
    return (uint16_t)(sign | (size < bits_of(0x1p16f) ? finite : beyond));
}

static void widen(const uint16_t *from, float *to, size_t count) {
    for (size_t i = 0; i < count; i++)
        to[i] = from_half(from[i]);
}

#ifdef LUT_X86
/* Every processor with AVX2 has F16C. */
static LUT_TARGET("avx2,f16c") void widen_vectors(const uint16_t *from, float *to, size_t count) {
    for (; count >= 8; count -= 8, from += 8, to += 8)
        _mm256_storeu_ps(to, _mm256_cvtph_ps(_mm_loadu_si128((const __m128i *)from)));
    widen(from, to, count);
}
#elif defined(LUT_ARM)
static void widen_vectors(const uint16_t *from, float *to, size_t count) {
    for (; count >= 4; count -= 4, from += 4, to += 4)
        vst1q_f32(to, vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16(from))));
    widen(from, to, count);
}
#else
#define widen_vectors widen
#endif

Widen *lut_widener(LutIsa isa) {
    return isa == LUT_SCALAR ? widen : widen_vectors;
}

void lut_narrow(float *row, uint16_t *to, size_t count) {
    for (size_t i = 0; i < count; i++) {
        const uint16_t half = to_half(row[i]);
        row[i] = from_half(half);
        if (to) to[i] = half;
    }
}
