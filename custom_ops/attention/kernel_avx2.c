/* AVX2: two 16-bit integers to a lane. Its byte product, vpmaddubsw, would saturate, and takes as
 * many instructions once its pairs are widened. See generic/kernel.h. */
#include "attention/kernels.h"

#ifdef LUT_X86
#define KERNEL_NAME lut_attention_avx2
#define TARGET LUT_TARGET_AVX2
#include "vectors/avx2.h"

enum { WORD_SHIFT = 1, VECTORS = 2, COLUMNS = 4, QUERY_OFFSET = 0, VALUE_OFFSET = 0 };

#define dot_scores dot_pairs
#define dot_values dot_pairs

#include "attention/generic/kernel.h"
#endif
