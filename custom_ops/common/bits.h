/* A float's bits, and back. */
#ifndef ONNXLUT_COMMON_BITS_H
#define ONNXLUT_COMMON_BITS_H

#include <stdint.h>
#include <string.h>

#include "common/cpu.h"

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

#endif
