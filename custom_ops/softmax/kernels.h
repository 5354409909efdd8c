/* The kernels: one an instruction set, all giving the same bits. */
#ifndef ONNXLUT_SOFTMAX_KERNELS_H
#define ONNXLUT_SOFTMAX_KERNELS_H

#include "softmax/tables.h"

/* The softmax of `rows` consecutive rows of `length` elements, both at least 1. A kernel never
 * allocates and touches nothing outside x and y, which do not overlap. */
typedef void LutSoftmaxKernel(const LutTables *tables, const float *x, float *y, size_t rows,
                              size_t length);

LutSoftmaxKernel lut_softmax_f32_scalar, lut_softmax_f32_avx2, lut_softmax_f32_avx512,
    lut_softmax_f32_neon;

/* What a vector kernel specialises on. Wide entries have 15 bits; the others fit a byte. */
typedef struct {
    LutMethod method;
    bool wide;
} LutKind;

static inline LutSoftmaxKernel *lut_softmax_kernel(LutIsa isa) {
#if defined(LUT_X86)
    if (isa == LUT_AVX512) return lut_softmax_f32_avx512;
    if (isa == LUT_AVX2 || isa == LUT_AVX_VNNI) return lut_softmax_f32_avx2;
#elif defined(LUT_ARM)
    if (isa == LUT_NEON) return lut_softmax_f32_neon;
#endif
    (void)isa;
    return lut_softmax_f32_scalar;
}

#endif
