/* AVX2 for any weights, on 16-bit integers. See generic/kernel.h. */
#include "linear/kernels.h"

#ifdef LUT_X86
#include <string.h>

#define KERNEL_NAME lut_linear_avx2
#define TARGET LUT_TARGET_AVX2
#include "vectors/avx2.h"

typedef int16_t Code;
enum { CODE_OFFSET = 0, MR = 6, VECTORS = 1, ROW_VECTORS = 4 };

/* A widened word fills two lanes, so eight columns take two vectors. */
typedef struct {
    Ints halves[2];
} Sum;

#define start_sum(zeros) ((Sum){{zeros, zeros}})
#define end_sum(sum)                                                                               \
    _mm256_permute4x64_epi64(_mm256_hadd_epi32((sum).halves[0], (sum).halves[1]), 0xD8)

LUT_INLINE TARGET void store_codes(Code *to, const Ints levels[4], int32_t zero) {
    (void)zero;
    UNROLLED for (size_t i = 0; i < 4; i += 2) {
        const Ints packed = _mm256_packs_epi32(levels[i], levels[i + 1]);
        istore(to + i * LANES, _mm256_permute4x64_epi64(packed, 0xD8));
    }
}

LUT_INLINE TARGET void add_step(Sum *sums, size_t rows, size_t vectors, const Code *codes,
                                const int8_t *weights) {
    UNROLLED for (size_t k = 0; k < STEP; k += KR) UNROLLED for (size_t v = 0; v < vectors; v++) {
        const __m128i *bytes = (const __m128i *)(weights + k * NR + v * LANES * KR);
        const Ints low = _mm256_cvtepi8_epi16(_mm_loadu_si128(bytes));
        const Ints high = _mm256_cvtepi8_epi16(_mm_loadu_si128(bytes + 1));
        UNROLLED for (size_t r = 0; r < rows; r++) {
            int64_t word;
            memcpy(&word, codes + r * BLOCK + k, sizeof word);
            Ints *halves = sums[r * vectors + v].halves;
            halves[0] = dot_pairs(halves[0], _mm256_set1_epi64x(word), low);
            halves[1] = dot_pairs(halves[1], _mm256_set1_epi64x(word), high);
        }
    }
}

#include "linear/generic/kernel.h"
#endif
