/* AVX-512 steps for vector_rows.h: 32 words a register, looked up with vpermw. */
#include "softmax/kernels.h"

#ifdef LUT_X86
#include <float.h>
#include <immintrin.h>

#define KERNEL lut_softmax_f32_avx512
#define TARGET LUT_TARGET_AVX512
#define STEP TARGET LUT_INLINE

enum { GROUP = 32, PARTS = 1, ROOM_FOR_ALL_PASSES = true };

typedef __m512i Vector;
typedef Vector Column;
typedef struct {
    Vector part[PARTS];
} Words;

/* Up to 128 entries. */
typedef struct {
    Vector a, b, c, d;
    bool past_64;
} Table;

typedef struct {
    __m512 step;
    Vector last;
    Table weight, level;
} Registers;

STEP Vector zero(void) {
    return _mm512_setzero_si512();
}

STEP Vector load(const void *from) {
    return _mm512_loadu_si512(from);
}

STEP void store(void *to, Vector value) {
    _mm512_storeu_si512(to, value);
}

STEP void prefetch(uintptr_t address) {
    _mm_prefetch((const char *)address, _MM_HINT_T0);
}

STEP Vector load_bytes(const uint8_t *from) {
    return _mm512_cvtepu8_epi16(_mm256_loadu_si256((const __m256i *)from));
}

STEP Registers load_tables(const LutTables *tables, LutKind kind) {
    const uint16_t *w = tables->weight;
    const uint8_t *l = tables->level;
    Registers registers = {_mm512_set1_ps(tables->step),
                           _mm512_set1_epi16((short)tables->last),
                           {load(w), load(w + 32), load(w + 64), load(w + 96), tables->last >= 64},
                           {load_bytes(l), load_bytes(l + 32), load_bytes(l + 64),
                            load_bytes(l + 96), tables->last >= 64}};
    if (kind.method != LUT_EXP2) return registers;

    /* exp2 counts in half steps, and its table does the rounding to whole ones. The last half step
     * of an octave rounds up to the next: weight 16, which is half of weight 0 exactly. */
    static const uint16_t whole_step[GROUP] = {0,  1,  1,  2,  2,  3,  3,  4,  4,  5,  5,
                                               6,  6,  7,  7,  8,  8,  9,  9,  10, 10, 11,
                                               11, 12, 12, 13, 13, 14, 14, 15, 15, 16};
    registers.step = _mm512_add_ps(registers.step, registers.step);
    registers.weight.a = _mm512_permutexvar_epi16(load(whole_step), registers.weight.a);
    registers.weight.b = _mm512_add_epi16(registers.weight.a, registers.weight.a);
    return registers;
}

typedef struct {
    __m512 value;
    __mmask16 numbers; /* the lanes that have seen no NaN */
} Max;

STEP Max no_max(void) {
    return (Max){_mm512_set1_ps(-FLT_MAX), 0xffff};
}

STEP Max raise_max(Max max, const float *x) {
    __m512 a = _mm512_loadu_ps(x), b = _mm512_loadu_ps(x + 16);
#if defined(__GNUC__) && !defined(ONNXLUT_EMULATED)
    __asm__("" : "+v"(a), "+v"(b)); /* or GCC loads each twice */
#endif
    return (Max){_mm512_max_ps(max.value, _mm512_max_ps(a, b)),
                 _mm512_mask_cmp_ps_mask(max.numbers, a, b, _CMP_ORD_Q)};
}

STEP float reduce_max(Max max) {
    return max.numbers == 0xffff ? _mm512_reduce_max_ps(max.value) : FLT_MAX;
}

STEP Vector position(const Registers *registers, LutKind kind, const float *x, float max) {
    __m512 distance = _mm512_sub_ps(_mm512_set1_ps(max), _mm512_loadu_ps(x));
    if (kind.method != LUT_REXP) distance = _mm512_mul_ps(distance, registers->step);
    if (kind.method != LUT_EXP2) distance = _mm512_add_ps(distance, _mm512_set1_ps(0.5f));
    return _mm512_cvttps_epi32(distance);
}

/* What is too large to convert becomes INT_MIN and packs to 0x8000, which is large unsigned.
 * exp2 needs no clamp, because a long shift gives 0. */
STEP Words indices(const Registers *registers, LutKind kind, const float *x, float max) {
    Vector packed = _mm512_packs_epi32(position(registers, kind, x, max),
                                       position(registers, kind, x + 16, max));
    return (Words){{kind.method == LUT_EXP2 ? packed : _mm512_min_epu16(packed, registers->last)}};
}

STEP Words look_up(const Table *table, Vector index) {
    Vector low = _mm512_permutex2var_epi16(table->a, index, table->b);
    if (!table->past_64) return (Words){{low}};
    Vector high = _mm512_permutex2var_epi16(table->c, index, table->d);
    __mmask32 is_high = _mm512_test_epi16_mask(index, _mm512_set1_epi16(64));
    return (Words){{_mm512_mask_blend_epi16(is_high, low, high)}};
}

STEP Words weights(const Registers *registers, LutKind kind, Words indices) {
    const Vector index = indices.part[0], table = registers->weight.a;
    if (kind.method == LUT_LUT2D) return look_up(&registers->weight, index);
    if (kind.method == LUT_REXP) return (Words){{_mm512_permutexvar_epi16(index, table)}};

    /* A rounded shift is a shift by one less, then an average with 0. */
    Vector shift = _mm512_srli_epi16(index, 5);
    if (!kind.wide) {
        Vector doubled = _mm512_permutexvar_epi16(index, registers->weight.b);
        return (Words){{_mm512_avg_epu16(_mm512_srlv_epi16(doubled, shift), zero())}};
    }
    Vector mantissa = _mm512_permutexvar_epi16(index, table); /* no room to double it */
    Vector almost = _mm512_srlv_epi16(mantissa, _mm512_sub_epi16(shift, _mm512_set1_epi16(1)));
    __mmask32 shifted = _mm512_test_epi16_mask(shift, shift);
    return (Words){{_mm512_mask_avg_epu16(mantissa, shifted, almost, zero())}};
}

STEP Words levels(const Registers *registers, Words indices) {
    return look_up(&registers->level, indices.part[0]);
}

STEP Words without_first(Words words, size_t count) {
    static const uint16_t element[GROUP] = {0,  1,  2,  3,  16, 17, 18, 19, 4,  5,  6,
                                            7,  20, 21, 22, 23, 8,  9,  10, 11, 24, 25,
                                            26, 27, 12, 13, 14, 15, 28, 29, 30, 31};
    __mmask32 kept = _mm512_cmpge_epu16_mask(load(element), _mm512_set1_epi16((short)count));
    return (Words){{_mm512_maskz_mov_epi16(kept, words.part[0])}};
}

STEP Vector add_pairs(Vector words) {
    return _mm512_add_epi32(_mm512_and_si512(words, _mm512_set1_epi32(0xffff)),
                            _mm512_srli_epi32(words, 16));
}

typedef Vector Sums;

STEP Sums no_sums(void) {
    return zero();
}

STEP Sums accumulate(Sums sums, LutKind kind, Words words) {
    return kind.wide ? _mm512_add_epi32(sums, add_pairs(words.part[0]))
                     : _mm512_add_epi16(sums, words.part[0]);
}

STEP uint32_t total(Sums sums, LutKind kind) {
    return (uint32_t)_mm512_reduce_add_epi32(kind.wide ? sums : add_pairs(sums));
}

STEP Column load_column(const uint16_t *from) {
    return _mm512_zextsi256_si512(_mm256_loadu_si256((const __m256i *)from));
}

STEP Words entries(Column column, LutKind kind, Words levels) {
    (void)kind;
    return (Words){{_mm512_permutexvar_epi16(levels.part[0], column)}};
}

/* Under 0x4b00 a word w is the float 2^23 + w. Taking 2^23 * factor off again inside the
 * multiply-add leaves w * factor, rounded once, with no conversion. */
STEP void emit(float *y, LutKind kind, Words words, float factor, float scale) {
    const Vector exponent = _mm512_set1_epi16(0x4b00);
    const __m512 times = _mm512_set1_ps(factor), excess = _mm512_set1_ps(factor * 0x1p23f);
    const Vector halves[2] = {_mm512_unpacklo_epi16(words.part[0], exponent),
                              _mm512_unpackhi_epi16(words.part[0], exponent)};
    LUT_UNROLL
    for (int i = 0; i < 2; i++) {
        __m512 product = _mm512_fmsub_ps(_mm512_castsi512_ps(halves[i]), times, excess);
        if (kind.method != LUT_LUT2D) product = _mm512_mul_ps(product, _mm512_set1_ps(scale));
        _mm512_storeu_ps(y + 16 * i, product);
    }
}

#include "softmax/vector_rows.h"
#endif
