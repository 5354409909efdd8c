/* Plain C. See generic/kernel.h. */
#include "linear/kernels.h"

#define KERNEL_NAME lut_linear_scalar
#include "vectors/scalar.h"

typedef int16_t Code;
typedef Ints Sum;
enum { CODE_OFFSET = 0, MR = 2, VECTORS = 4, ROW_VECTORS = 4 };

#define start_sum(x) (x)
#define end_sum(x) (x)

LUT_INLINE void store_codes(Code *to, const Ints levels[4], int32_t zero) {
    (void)zero;
    UNROLLED for (size_t i = 0; i < 4; i++) to[i] = (Code)levels[i];
}

LUT_INLINE void add_step(Sum *sums, size_t rows, size_t vectors, const Code *codes,
                         const int8_t *weights) {
    for (size_t k = 0; k < STEP; k++) {
        const int8_t *row = weights + k / KR * KR * NR + k % KR;
        UNROLLED for (size_t r = 0; r < rows; r++) UNROLLED for (size_t v = 0; v < vectors; v++) {
            sums[r * vectors + v] += (Ints)(codes[r * BLOCK + k] * row[v * KR]);
        }
    }
}

#include "linear/generic/kernel.h"
