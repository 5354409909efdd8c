/* What happens to one head of one token: rotation, and conversion from and to float16.
 * The loops go by fixed chunks, which compilers vectorize for any target. */
#ifndef ONNXLUT_GROUP_QUERY_ROWS_H
#define ONNXLUT_GROUP_QUERY_ROWS_H

#include <string.h>

#include "group_query/step.h"

enum { CHUNK = 8 };

LUT_INLINE void rotate_pairs(const float *restrict x, const float *restrict y,
                             const float *restrict cosines, const float *restrict sines,
                             float *restrict new_x, float *restrict new_y, size_t stride,
                             size_t count) {
    for (size_t i = 0; i < count; i++) {
        new_x[i * stride] = x[i * stride] * cosines[i] - y[i * stride] * sines[i];
        new_y[i * stride] = y[i * stride] * cosines[i] + x[i * stride] * sines[i];
    }
}

/* Channels past the tables' reach, and all of them without rotary, are copied. */
static inline void rotate(const Step *step, size_t position, const float *from, float *to) {
    const size_t pairs = step->pairs;
    memcpy(to + 2 * pairs, from + 2 * pairs, (step->head_size - 2 * pairs) * sizeof *to);
    if (!pairs) return;
    const float *cosines = step->cosines + position * pairs,
                *sines = step->sines + position * pairs;
    if (step->attributes->interleaved) {
        rotate_pairs(from, from + 1, cosines, sines, to, to + 1, 2, pairs);
        return;
    }
    size_t i = 0;
    for (; i + CHUNK <= pairs; i += CHUNK)
        rotate_pairs(from + i, from + pairs + i, cosines + i, sines + i, to + i, to + pairs + i, 1,
                     CHUNK);
    rotate_pairs(from + i, from + pairs + i, cosines + i, sines + i, to + i, to + pairs + i, 1,
                 pairs - i);
}

LUT_INLINE uint32_t bits_of(float x) {
    uint32_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

LUT_INLINE float float_of(uint32_t bits) {
    float x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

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

static inline void widen(const uint16_t *restrict from, float *restrict to, size_t count) {
    for (; count >= CHUNK; count -= CHUNK, from += CHUNK, to += CHUNK)
        for (size_t i = 0; i < CHUNK; i++)
            to[i] = from_half(from[i]);
    for (size_t i = 0; i < count; i++)
        to[i] = from_half(from[i]);
}

/* Rounds a row in place, and stores it too unless `to` is NULL. */
static inline void narrow(float *row, uint16_t *to, size_t count) {
    for (size_t i = 0; i < count; i++) {
        const uint16_t half = to_half(row[i]);
        row[i] = from_half(half);
        if (to) to[i] = half;
    }
}

#endif
