/* NEON with dot products, on signed bytes. See generic/kernel.h. */
#include "linear/kernels.h"

#ifdef LUT_ARM
#define KERNEL_NAME lut_linear_neon_dot
#define WITH_DOT
#include "vectors/neon.h"

typedef int8_t Code;
typedef int32x4_t Sum;
enum { CODE_OFFSET = -128, MR = 4, VECTORS = 4, ROW_VECTORS = 16 };

#define start_sum as_signed
#define end_sum as_unsigned
#define store_codes(to, levels, zero) vst1q_s8(to, low_bytes(levels, zero))

#define ADD_PRODUCTS(lane)                                                                         \
    UNROLLED for (size_t v = 0; v < vectors; v++) {                                                \
        const int8x16_t columns = vld1q_s8(weights + (lane * NR + v * LANES) * KR);                \
        UNROLLED for (size_t r = 0; r < rows; r++) {                                               \
            sums[r * vectors + v] =                                                                \
                vdotq_laneq_s32(sums[r * vectors + v], columns, words[r], lane);                   \
        }                                                                                          \
    }

LUT_INLINE TARGET void add_step(Sum *sums, size_t rows, size_t vectors, const Code *codes,
                                const int8_t *weights) {
    int8x16_t words[MR];
    UNROLLED for (size_t r = 0; r < rows; r++) words[r] = vld1q_s8(codes + r * BLOCK);
    ADD_PRODUCTS(0)
    ADD_PRODUCTS(1)
    ADD_PRODUCTS(2)
    ADD_PRODUCTS(3)
}

#include "linear/generic/kernel.h"
#endif
