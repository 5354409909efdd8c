/* 256-bit VNNI. See generic/kernel.h. */
#include "linear/kernels.h"

#ifdef LUT_BUILDS_AVX_VNNI
#define KERNEL_NAME lut_linear_avx_vnni
#include "vectors/avx_vnni.h"

enum { ROWS = 6, VECTORS = 2, ROW_VECTORS = 8 };

#include "linear/words.h"

LUT_INLINE TARGET void store_codes(Code *to, const Ints levels[4], int32_t zero) {
    const Ints zeros = _mm256_set1_epi16((short)zero);
    const Ints low = _mm256_add_epi16(_mm256_packs_epi32(levels[0], levels[1]), zeros);
    const Ints high = _mm256_add_epi16(_mm256_packs_epi32(levels[2], levels[3]), zeros);
    const Ints order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
    istore(to, _mm256_permutevar8x32_epi32(_mm256_packus_epi16(low, high), order));
}

#include "linear/generic/kernel.h"
#endif
