/* NEON without dot products, on bytes. It adds two neighbouring products in 16 bits, which would
 * wrap for two weights of -128, so this is only for small pairs. See generic/kernel.h. */
#include "linear/kernels.h"

#ifdef LUT_ARM
#define KERNEL_NAME lut_linear_neon_bytes
#include "vectors/neon.h"

typedef int8_t Code;
typedef int32x4_t Sum;
enum { CODE_OFFSET = -128, MR = 4, VECTORS = 4, ROW_VECTORS = 16 };

#define start_sum as_signed
#define end_sum as_unsigned

/* A word's even codes come before its odd ones, as the weights do once they are loaded. */
LUT_INLINE void store_codes(Code *to, const Ints levels[4], int32_t zero) {
    static const uint8_t order[16] = {0, 2, 1, 3, 4, 6, 5, 7, 8, 10, 9, 11, 12, 14, 13, 15};
    vst1q_s8(to, vqtbl1q_s8(low_bytes(levels, zero), vld1q_u8(order)));
}

/* Sixteen columns. Four of each instruction in a row hide its latency on a core that runs in order.
 */
LUT_INLINE void add_word(Sum sums[4], const int8x16x2_t columns[2], const Code *codes) {
    const int16x8x2_t word = vld2q_dup_s16((const int16_t *)(const void *)codes);
    const int8x16_t even = vreinterpretq_s8_s16(word.val[0]),
                    odd = vreinterpretq_s8_s16(word.val[1]);
    int16x8_t pairs[4];
    UNROLLED for (size_t i = 0; i < 2; i++) {
        pairs[2 * i] = vmull_s8(vget_low_s8(columns[i].val[0]), vget_low_s8(even));
        pairs[2 * i + 1] = vmull_high_s8(columns[i].val[0], even);
    }
    UNROLLED for (size_t i = 0; i < 2; i++) {
        pairs[2 * i] = vmlal_s8(pairs[2 * i], vget_low_s8(columns[i].val[1]), vget_low_s8(odd));
        pairs[2 * i + 1] = vmlal_high_s8(pairs[2 * i + 1], columns[i].val[1], odd);
    }
    UNROLLED for (size_t v = 0; v < 4; v++) {
        sums[v] = vpadalq_s16(sums[v], pairs[v]);
#ifdef __clang__ /* or it regroups a step's sums, and spills them */
        __asm__("" : "+w"(sums[v]));
#endif
    }
}

LUT_INLINE void add_step(Sum *sums, size_t rows, size_t vectors, const Code *codes,
                         const int8_t *weights) {
    UNROLLED for (size_t k = 0; k < STEP; k += KR)
        UNROLLED for (size_t v = 0; v < vectors; v += 4) {
        const int8_t *from = weights + k * NR + v * LANES * KR;
        const int8x16x2_t columns[2] = {vld2q_s8(from), vld2q_s8(from + 2 * LANES * KR)};
        UNROLLED for (size_t r = 0; r < rows; r++) {
            add_word(sums + r * vectors + v, columns, codes + r * BLOCK + k);
        }
    }
}

#if defined(__GNUC__) || defined(__clang__)
#define WHOLE_TILE
#include "linear/neon_tile.h"
#endif

#include "linear/generic/kernel.h"
#endif
