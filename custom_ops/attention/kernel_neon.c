/* NEON without dot products, as on Cortex-A53: two 16-bit integers to a lane. */
#include "attention/kernels.h"

#ifdef LUT_ARM
#define KERNEL_NAME lut_attention_neon
#include "vectors/neon.h"

enum { WORD_SHIFT = 1, VECTORS = 4, COLUMNS = 4, QUERY_OFFSET = 0, VALUE_OFFSET = 0 };

/* Splitting `a` into its halves is shared by all the words that it meets. */
LUT_INLINE Ints dot_scores(Ints sum, Ints a, Ints word) {
    const int16x8_t pairs = vreinterpretq_s16_u32(a), b = vreinterpretq_s16_u32(word);
    int32x4_t total = vreinterpretq_s32_u32(sum);
    total = vmlal_laneq_s16(total, vget_low_s16(vuzp1q_s16(pairs, pairs)), b, 0);
    total = vmlal_laneq_s16(total, vget_low_s16(vuzp2q_s16(pairs, pairs)), b, 1);
    return vreinterpretq_u32_s32(total);
}

#define dot_values dot_scores

#include "attention/generic/kernel.h"
#endif
