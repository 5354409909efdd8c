/* AVX-512 with VNNI. See generic/kernel.h. */
#include "linear/kernels.h"

#ifdef LUT_X86
#define KERNEL_NAME lut_linear_avx512_vnni
#include "vectors/avx512_vnni.h"

enum { MR = 6, VECTORS = 4, ROW_VECTORS = 4 };

#include "linear/words.h"

LUT_INLINE TARGET void store_codes(Code *to, const Ints levels[4], int32_t zero) {
    const Ints zeros = _mm512_set1_epi16((short)zero);
    const Ints low = _mm512_add_epi16(_mm512_packs_epi32(levels[0], levels[1]), zeros);
    const Ints high = _mm512_add_epi16(_mm512_packs_epi32(levels[2], levels[3]), zeros);
    const Ints order = _mm512_setr_epi32(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15);
    istore(to, _mm512_permutexvar_epi32(order, _mm512_packus_epi16(low, high)));
}

#include "linear/generic/kernel.h"
#endif
