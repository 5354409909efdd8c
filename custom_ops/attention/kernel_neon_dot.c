/* NEON with dot products: four bytes to a lane, both signed or both unsigned. */
#include "attention/kernels.h"

#ifdef LUT_ARM
#define KERNEL_NAME lut_attention_neon_dot
#define WITH_DOT
#include "vectors/neon.h"

enum { WORD_SHIFT = 2, VECTORS = 4, COLUMNS = 4, QUERY_OFFSET = 0, VALUE_OFFSET = 128 };

#define dot_scores dot_signed_bytes

LUT_INLINE TARGET Ints dot_values(Ints sum, Ints weights, Ints word) {
    return vdotq_u32(sum, vreinterpretq_u8_u32(weights), vreinterpretq_u8_u32(word));
}

#include "attention/generic/kernel.h"
#endif
