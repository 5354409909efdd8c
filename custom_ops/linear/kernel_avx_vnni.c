/* 256-bit VNNI. See generic/kernel.h. */
#include "linear/kernels.h"

#ifdef LUT_BUILDS_AVX_VNNI
#define KERNEL_NAME lut_linear_avx_vnni
#include "vectors/avx_vnni.h"

enum { MR = 6, VECTORS = 2, ROW_VECTORS = 8 };

#define store_codes store_bytes
#include "linear/words.h"

#include "linear/generic/kernel.h"
#endif
