/* Division of sizes by shifts and subtractions, since the library holds no divide instruction. */
#ifndef ONNXLUT_QUOTIENT_H
#define ONNXLUT_QUOTIENT_H

#include <stddef.h>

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

#endif
