/* NEON with i8mm, which multiplies two words by two lanes, two steps deep. See generic/kernel.h. */
#include "attention/kernels.h"

#ifdef LUT_BUILDS_I8MM
#define KERNEL_NAME lut_attention_neon_i8mm
#define WITH_I8MM
#include "vectors/neon.h"

enum { WORD_SHIFT = 2, VECTORS = 4, COLUMNS = 4, QUERY_OFFSET = 0, VALUE_OFFSET = 0 };

#define dot_scores dot_signed_bytes

/* i8mm also has the mixed product, so the values need no offset. */
LUT_INLINE TARGET Ints dot_values(Ints sum, Ints weights, Ints word) {
    return as_unsigned(
        vusdotq_s32(as_signed(sum), vreinterpretq_u8_u32(weights), vreinterpretq_s8_u32(word)));
}

#define EACH_PAIR(c, v)                                                                            \
    UNROLLED for (size_t v = 0; v < VECTORS; v++) UNROLLED for (size_t c = 0; c < COLUMNS; c += 2)

#define OWN_EARLY_STEPS
LUT_INLINE TARGET size_t early_steps(Ints sums[COLUMNS][VECTORS], const void *vectors,
                                     const int32_t *words, size_t stride, size_t steps,
                                     bool values) {
    /* squares[c + i][v] holds lanes 2i and 2i + 1 of vector v, each by words c and c + 1. */
    int32x4_t squares[COLUMNS][VECTORS];
    EACH_PAIR(c, v) {
        squares[c][v] = as_signed(vzip1q_u32(sums[c][v], sums[c + 1][v]));
        squares[c + 1][v] = as_signed(vzip2q_u32(sums[c][v], sums[c + 1][v]));
    }
    const int8_t *from = vectors;
    size_t step = 0;
    for (; step + 2 <= steps; step += 2, from += 2 * sizeof sums[0], words += 2 * stride) {
        const int8x16x2_t pairs =
            zip_words(vld1q_s8((const int8_t *)words), vld1q_s8((const int8_t *)(words + stride)));
        UNROLLED for (size_t v = 0; v < VECTORS; v++) {
            const int8x16x2_t lanes = zip_words(vld1q_s8(from + v * sizeof(Ints)),
                                                vld1q_s8(from + (VECTORS + v) * sizeof(Ints)));
            UNROLLED for (size_t c = 0; c < COLUMNS; c++) {
                const int8x16_t a = lanes.val[c & 1], b = pairs.val[c >> 1];
                squares[c][v] = values ? vusmmlaq_s32(squares[c][v], vreinterpretq_u8_s8(a), b)
                                       : vmmlaq_s32(squares[c][v], a, b);
            }
        }
    }
    EACH_PAIR(c, v) {
        sums[c][v] = as_unsigned(vuzp1q_s32(squares[c][v], squares[c + 1][v]));
        sums[c + 1][v] = as_unsigned(vuzp2q_s32(squares[c][v], squares[c + 1][v]));
    }
    return step;
}

#include "attention/generic/kernel.h"
#endif
