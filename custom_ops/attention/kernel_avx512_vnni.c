/* AVX-512 with VNNI: four unsigned by signed bytes to a lane. See generic/kernel.h. */
#include "attention/kernels.h"

#ifdef LUT_X86
#define KERNEL_NAME lut_attention_avx512_vnni
#include "vectors/avx512_vnni.h"

enum { WORD_SHIFT = 2, VECTORS = 2, COLUMNS = 8, QUERY_OFFSET = 128, VALUE_OFFSET = 0 };

#define dot_scores dot_bytes
#define dot_values dot_bytes

/* Two indices share each lane, which halves the look-ups and shifts. */
#define OWN_WEIGH
LUT_INLINE TARGET Ints weigh(Table table, const Ints index[4]) {
    const Ints raise = _mm512_set4_epi32(0x0D0C0000, 0x09080000, 0x05040000, 0x01000000);
    Ints pairs[2];
    UNROLLED for (int i = 0; i < 2; i++) {
        const Ints both =
            _mm512_mask_shuffle_epi8(index[i], 0xCCCCCCCCCCCCCCCC, index[i + 2], raise);
        const Ints doubled = _mm512_srlv_epi16(_mm512_permutexvar_epi16(both, table.doubled),
                                               _mm512_srli_epi16(both, 4));
        pairs[i] = _mm512_avg_epu16(doubled, _mm512_setzero_si512());
    }
    return ior(pairs[0], _mm512_slli_epi16(pairs[1], 8));
}

#include "attention/generic/kernel.h"
#endif
