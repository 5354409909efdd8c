/* NEON without dot products, as on Cortex-A53, on 16-bit integers. See generic/kernel.h. */
#include "linear/kernels.h"

#ifdef LUT_ARM
#define KERNEL_NAME lut_linear_neon
#include "vectors/neon.h"

typedef int16_t Code;
typedef int32x4_t Sum;
enum { CODE_OFFSET = 0, MR = 8, VECTORS = 2, ROW_VECTORS = 16 };

#define start_sum as_signed
#define end_sum as_unsigned

LUT_INLINE void store_codes(Code *to, const Ints levels[4], int32_t zero) {
    (void)zero;
    vst1q_s16(to, low_halves(levels[0], levels[1]));
    vst1q_s16(to + 8, low_halves(levels[2], levels[3]));
}

#define ADD_PRODUCTS(lane)                                                                         \
    pair[0] = vmlal_lane_s16(pair[0], vget_low_s16(columns[lane]), word, lane);                    \
    pair[1] = vmlal_high_lane_s16(pair[1], columns[lane], word, lane)

LUT_INLINE void add_step(Sum *sums, size_t rows, size_t vectors, const Code *codes,
                         const int8_t *weights) {
    for (size_t k = 0; k < STEP; k += KR)
        UNROLLED for (size_t v = 0; v < vectors; v += 2) {
            const int8x8x4_t bytes = vld4_s8(weights + k * NR + v * LANES * KR);
            int16x8_t columns[KR];
            UNROLLED for (size_t i = 0; i < KR; i++) columns[i] = vmovl_s8(bytes.val[i]);
            UNROLLED for (size_t r = 0; r < rows; r++) {
                const int16x4_t word = vld1_s16(codes + r * BLOCK + k);
                Sum *pair = sums + r * vectors + v;
                ADD_PRODUCTS(0);
                ADD_PRODUCTS(1);
                ADD_PRODUCTS(2);
                ADD_PRODUCTS(3);
            }
        }
}

#include "linear/generic/kernel.h"
#endif
