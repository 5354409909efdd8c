/* The kernels: one an instruction set, all giving the bits of onnxlut/arithmetic/linear.py.
 * They never allocate, and touch nothing outside their tensors and scratch. */
#ifndef ONNXLUT_LINEAR_KERNELS_H
#define ONNXLUT_LINEAR_KERNELS_H

#include "common/cpu.h"
#include "linear/problem.h"

typedef struct {
    size_t code_size;
    /* Quantizes up to BUNDLE rows of the source, from row `from`, into rows from `first`. */
    void (*read_rows)(const Source *, size_t from, size_t count, const Rows *, size_t first);
    /* Quantizes one block of up to GROUP rows from values[row][BLOCK], which it spoils. */
    void (*quantize)(float *values, size_t count, size_t depth, size_t block, const Rows *,
                     size_t first);
    /* Multiplies up to GROUP rows by one panel. The rows from 0 prefetch for the others. */
    void (*multiply)(const Rows *, size_t first, size_t count, const Product *, size_t panel,
                     const Epilogue *);
    /* Multiplies row 0 by 1, 2 or 4 panels at once. NULL in a kernel that has no faster way. */
    void (*multiply_streams)(const Rows *, const Product *, size_t panel, size_t panels,
                             const Epilogue *);
} LinearKernel;

extern const LinearKernel lut_linear_scalar, lut_linear_avx2, lut_linear_avx2_bytes,
    lut_linear_avx_vnni, lut_linear_avx512_vnni, lut_linear_neon, lut_linear_neon_bytes,
    lut_linear_neon_dot, lut_linear_neon_i8mm;

static inline const LinearKernel *lut_linear_kernel(LutIsa isa, bool small_pairs) {
#ifdef LUT_BUILDS_AVX_VNNI
    if (isa == LUT_AVX_VNNI) return &lut_linear_avx_vnni;
#endif
#ifdef LUT_BUILDS_I8MM
    if (isa == LUT_NEON && lut_cpu_has(LUT_NEON_I8MM)) return &lut_linear_neon_i8mm;
#endif
#if defined(LUT_X86)
    if (isa == LUT_AVX512 && lut_cpu_has(LUT_AVX512_VNNI)) return &lut_linear_avx512_vnni;
    if (isa == LUT_AVX512 || isa == LUT_AVX2)
        return small_pairs ? &lut_linear_avx2_bytes : &lut_linear_avx2;
#elif defined(LUT_ARM)
    if (isa == LUT_NEON && lut_cpu_has(LUT_NEON_DOT)) return &lut_linear_neon_dot;
    if (isa == LUT_NEON) return small_pairs ? &lut_linear_neon_bytes : &lut_linear_neon;
#endif
    (void)isa, (void)small_pairs;
    return &lut_linear_scalar;
}

/* With the row's first value as the pivot. `share` is 1 / depth. */
Moments lut_recentre(const float *x, size_t depth, float share);

/* Copies `count` values, from `start` on, of the row that a convolution multiplies. */
void lut_read_window(const Window *, const float *x, size_t row, size_t start, size_t count,
                     float *to);

#endif
