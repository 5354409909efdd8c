/* NEON with i8mm, whose smmla multiplies two rows by two columns, eight deep. So two rows store
 * their codes by turns, eight at a time, and share their sums. See generic/kernel.h. */
#include "linear/kernels.h"

#ifdef LUT_BUILDS_I8MM
#define KERNEL_NAME lut_linear_neon_i8mm
#define WITH_I8MM
#define PAIRED
#include "vectors/neon.h"

typedef int8_t Code;
typedef int32x4_t Sum;
enum { CODE_OFFSET = -128, MR = 8, VECTORS = 2, ROW_VECTORS = 16 };

#define start_sum as_signed
#define end_sum as_unsigned

LUT_INLINE TARGET void store_codes(Code *to, const Ints levels[4], int32_t zero) {
    const int8x16_t codes = low_bytes(levels, zero);
    vst1_s8(to, vget_low_s8(codes));
    vst1_s8(to + 16, vget_high_s8(codes));
}

/* Turns sums of one row by four columns into sums of two by two, and back. */
LUT_INLINE TARGET void pair_up(Sum *sums, size_t rows, size_t vectors) {
    UNROLLED for (size_t r = 0; r + 1 < rows; r += 2)
        UNROLLED for (size_t v = 0; v < vectors; v++) {
        swap_halves(&sums[r * vectors + v], &sums[(r + 1) * vectors + v]);
    }
}

LUT_INLINE TARGET Sum add_products(Sum sum, int8x16_t codes, int8x16_t columns) {
    sum = vmmlaq_s32(sum, codes, columns);
#if defined(__GNUC__) && !defined(__clang__) /* or it copies sums from register to register */
    __asm__("" : "+w"(sum));
#endif
    return sum;
}

LUT_INLINE TARGET void add_step(Sum *sums, size_t rows, size_t vectors, const Code *codes,
                                const int8_t *weights) {
    UNROLLED for (size_t k = 0; k < STEP; k += 2 * KR)
        UNROLLED for (size_t v = 0; v < vectors; v++) {
        const int8x16_t first = vld1q_s8(weights + k * NR + v * LANES * KR);
        const int8x16_t second = vld1q_s8(weights + (k + KR) * NR + v * LANES * KR);
        const int8x16x2_t columns = zip_words(first, second);
        UNROLLED for (size_t r = 0; r + 1 < rows; r += 2) UNROLLED for (size_t i = 0; i < 2; i++) {
            Sum *sum = &sums[(r + i) * vectors + v];
            *sum = add_products(*sum, vld1q_s8(codes + r * BLOCK + 2 * k), columns.val[i]);
        }
        if (rows & 1) {
            const int8x8_t words = vld1_s8(codes + (rows - 1) * BLOCK + 2 * k);
            Sum *sum = &sums[(rows - 1) * vectors + v];
            *sum = vdotq_lane_s32(vdotq_lane_s32(*sum, first, words, 0), second, words, 1);
        }
    }
}

#include "linear/generic/kernel.h"
#endif
