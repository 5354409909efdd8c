/* AVX2 on bytes. vpmaddubsw adds two neighbouring products in 16 bits, so this is only for weights
 * whose pairs add up to within 128 of zero, which cannot saturate. See generic/kernel.h. */
#include "linear/kernels.h"

#ifdef LUT_X86
#define KERNEL_NAME lut_linear_avx2_bytes
#define TARGET LUT_TARGET_AVX2
#include "vectors/avx2.h"

enum { MR = 6, VECTORS = 2, ROW_VECTORS = 8 };

/* For a sum and weights that are in memory, which the compiler can make operands of. */
#define dot_stored(sum, codes, weights)                                                            \
    iadd(sum, _mm256_madd_epi16(_mm256_maddubs_epi16(codes, weights), _mm256_set1_epi16(1)))

/* The sums, the weights, the codes and a product fill the registers, so the ones stay in memory. */
#if defined(__GNUC__) || defined(__clang__)
LUT_INLINE TARGET Ints dot_bytes(Ints sum, Ints codes, Ints weights) {
    static const _Alignas(32) int16_t ones[16] = {1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1};
    Ints pairs;
    __asm__("vpmaddubsw %3, %2, %1\n\t"
            "vpmaddwd %4, %1, %1\n\t"
            "vpaddd %1, %0, %0"
            : "+x"(sum), "=&x"(pairs)
            : "x"(codes), "x"(weights), "m"(ones));
    return sum;
}
#else
#define dot_bytes dot_stored
#endif

#define store_codes store_bytes
#include "linear/words.h"

#include "linear/generic/kernel.h"
#endif
