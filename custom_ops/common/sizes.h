/* Arithmetic on sizes, without overflow and without a divide instruction. */
#ifndef ONNXLUT_SIZES_H
#define ONNXLUT_SIZES_H

#include <stddef.h>
#include <stdint.h>

static inline size_t least(size_t a, size_t b) {
    return a < b ? a : b;
}

/* `size` is known when compiling. */
#define PIECES(count, size) (((count) + (size)-1) / (size))
#define PADDED(count, size) (PIECES(count, size) * (size))

/* A product of sizes, or one too large for any allocation and small enough to add to others. */
static inline size_t bounded_product(size_t a, size_t b) {
    const size_t bound = SIZE_MAX >> 1;
    return (double)a * (double)b < (double)bound ? a * b : bound;
}

/* Rounds down. The divisor is not 0. */
static inline size_t lut_quotient(size_t dividend, size_t divisor) {
    size_t bit = 1, quotient = 0;
    for (; divisor <= dividend >> 1; divisor <<= 1)
        bit <<= 1;
    for (; bit; bit >>= 1, divisor >>= 1) {
        if (dividend < divisor) continue;
        dividend -= divisor;
        quotient |= bit;
    }
    return quotient;
}

static inline size_t lut_remainder(size_t a, size_t b) {
    return a - lut_quotient(a, b) * b;
}

#endif
