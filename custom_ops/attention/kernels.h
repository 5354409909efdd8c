/* The kernels: one an instruction set, all giving the bits of onnxlut/arithmetic/attention.py.
 * They never allocate, and touch nothing outside their tensors and scratch. */
#ifndef ONNXLUT_ATTENTION_KERNELS_H
#define ONNXLUT_ATTENTION_KERNELS_H

#include "attention/problem.h"
#include "common/cpu.h"

typedef struct {
    unsigned word_shift; /* a word holds 2^word_shift integers */
    /* Reads the bias and mask of the tile that starts at query `first`. */
    void (*scan)(const Problem *, const Head *, size_t first, Sight *);
    /* Quantizes the keys and values that scratch->live names; at least one. */
    void (*pack)(const Problem *, const Head *, const Scratch *);
    /* Writes the tile's rows of one kind. */
    void (*attend_tile)(const Problem *, const Head *, size_t first, const Sight *, RowKind,
                        const Scratch *);
    /* Writes a head of few queries from unquantized K and V. It needs no scan and no pack. */
    void (*attend_few)(const Problem *, const Head *, const Scratch *);
} AttentionKernel;

extern const AttentionKernel lut_attention_scalar, lut_attention_avx2, lut_attention_avx_vnni,
    lut_attention_avx512_vnni, lut_attention_neon, lut_attention_neon_dot, lut_attention_neon_i8mm;

static inline const AttentionKernel *lut_attention_kernel(LutIsa isa) {
#ifdef LUT_BUILDS_AVX_VNNI
    if (isa == LUT_AVX_VNNI) return &lut_attention_avx_vnni;
#endif
#ifdef LUT_BUILDS_I8MM
    if (isa == LUT_NEON && lut_cpu_has(LUT_NEON_I8MM)) return &lut_attention_neon_i8mm;
#endif
#if defined(LUT_X86)
    if (isa == LUT_AVX512 && lut_cpu_has(LUT_AVX512_VNNI)) return &lut_attention_avx512_vnni;
    if (isa == LUT_AVX512 || isa == LUT_AVX2) return &lut_attention_avx2;
#elif defined(LUT_ARM)
    if (isa == LUT_NEON)
        return lut_cpu_has(LUT_NEON_DOT) ? &lut_attention_neon_dot : &lut_attention_neon;
#endif
    (void)isa;
    return &lut_attention_scalar;
}

#endif
