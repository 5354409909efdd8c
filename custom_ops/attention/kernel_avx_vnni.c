/* 256-bit VNNI: four unsigned by signed bytes to a lane. See generic/kernel.h. */
#include "attention/kernels.h"

#ifdef LUT_BUILDS_AVX_VNNI
#define KERNEL_NAME lut_attention_avx_vnni
#include "vectors/avx_vnni.h"

enum { WORD_SHIFT = 2, VECTORS = 2, COLUMNS = 4, QUERY_OFFSET = 128, VALUE_OFFSET = 0 };

#define dot_scores dot_bytes
#define dot_values dot_bytes

#include "attention/generic/kernel.h"
#endif
