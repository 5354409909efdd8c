/* What the x86 byte kernels share: a lane multiplies one word of codes by one word of weights. */
#include <string.h>

typedef uint8_t Code;
typedef Ints Sum;
enum { CODE_OFFSET = 0 };

#define start_sum(x) (x)
#define end_sum(x) (x)

#ifndef dot_stored
#define dot_stored dot_bytes
#endif

LUT_INLINE TARGET void add_step(Sum *sums, size_t rows, size_t vectors, const Code *codes,
                                const int8_t *weights) {
    UNROLLED for (size_t k = 0; k < STEP; k += KR) {
        Ints columns[ROW_VECTORS];
        UNROLLED for (size_t v = 0; v < vectors; v++) {
            columns[v] = iload(weights + k * NR + v * LANES * KR);
        }
        UNROLLED for (size_t r = 0; r < rows; r++) {
            int32_t word;
            memcpy(&word, codes + r * BLOCK + k, sizeof word);
            UNROLLED for (size_t v = 0; v < vectors; v++) {
                sums[r * vectors + v] = dot_bytes(sums[r * vectors + v], isplat(word), columns[v]);
            }
        }
    }
}
