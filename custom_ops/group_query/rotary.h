/* Rotary position embeddings. */
#ifndef ONNXLUT_GROUP_QUERY_ROTARY_H
#define ONNXLUT_GROUP_QUERY_ROTARY_H

#include <string.h>

#include "group_query/step.h"

enum { CHUNK = 8 }; /* compilers vectorize a loop of a fixed length for any target */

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

#endif
