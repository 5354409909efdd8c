/* Vectors of sixteen lanes. The ops' generic/kernel.h say what each name means. */
#include <immintrin.h>

#define TARGET LUT_TARGET("avx2,avx512f,avx512bw,avx512dq,avx512vl,avx512vnni")

typedef __m512 Floats;
typedef __m512i Ints;
enum { LANES = 16 };

#define splat _mm512_set1_ps
#define load _mm512_loadu_ps
#define store _mm512_storeu_ps
#define add _mm512_add_ps
#define sub _mm512_sub_ps
#define mul _mm512_mul_ps
#define lesser _mm512_min_ps
#define greater _mm512_max_ps
#define ceiling _mm512_min_ps
#define absolute _mm512_abs_ps
#define round_even(x) _mm512_roundscale_ps(x, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC)
#define isplat _mm512_set1_epi32
#define iload _mm512_loadu_si512
#define istore _mm512_storeu_si512
#define iadd _mm512_add_epi32
#define isub _mm512_sub_epi32
#define imin _mm512_min_epi32
#define iand _mm512_and_si512
#define ior _mm512_or_si512
#define shift_left(x, count) _mm512_slli_epi32(x, (uint8_t)(count))
#define shift_right _mm512_srli_epi32
#define as_ints _mm512_castps_si512
#define as_floats _mm512_castsi512_ps
#define to_floats _mm512_cvtepi32_ps
#define below(a, b) _mm512_movm_epi32(_mm512_cmp_ps_mask(a, b, _CMP_LT_OQ))
#define choose(where, a, b)                                                                        \
    as_floats(_mm512_ternarylogic_epi32(where, as_ints(a), as_ints(b), 0xCA))
#define lane_bits(where) ((uint32_t)_mm512_movepi32_mask(where))
#define load_first(from, count) _mm512_maskz_loadu_ps((__mmask16)((1u << (count)) - 1), from)
#define store_first(to, x, count) _mm512_mask_storeu_ps(to, (__mmask16)((1u << (count)) - 1), x)
#define imul _mm512_mullo_epi32
#define signed_max _mm512_max_epi32
#define unsigned_max _mm512_max_epu32
#define unsigned_max_lane _mm512_reduce_max_epu32
#define to_ints _mm512_cvtps_epi32
#define rectify(x) _mm512_max_ps(splat(0.0f), x)
#define load_shorts(from) _mm512_cvtepi16_epi32(_mm256_loadu_si256((const __m256i *)(from)))

typedef Floats FloatTable;
#define load_table load
#define look_up_float(table, index) _mm512_permutexvar_ps(index, table)

/* Unsigned by signed. Given the intrinsic, GCC copies every sum twice a step and runs out of
 * registers. */
LUT_INLINE TARGET Ints dot_bytes(Ints sum, Ints bytes, Ints word) {
#if defined(__GNUC__) && !defined(__clang__) && !defined(ONNXLUT_EMULATED)
    __asm__("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(bytes), "v"(word));
    return sum;
#else
    return _mm512_dpbusd_epi32(sum, bytes, word);
#endif
}

LUT_INLINE TARGET Ints nonzero_bytes(const uint8_t *bytes) {
    const __m128i x = _mm_loadu_si128((const __m128i *)bytes);
    return _mm512_movm_epi32(_mm_test_epi8_mask(x, x));
}

LUT_INLINE TARGET void transpose(Floats x[16]) {
    Floats t[16];
    UNROLLED for (int i = 0; i < 16; i += 2) {
        t[i] = _mm512_unpacklo_ps(x[i], x[i + 1]);
        t[i + 1] = _mm512_unpackhi_ps(x[i], x[i + 1]);
    }
    UNROLLED for (int i = 0; i < 16; i += 4) {
        x[i] = _mm512_shuffle_ps(t[i], t[i + 2], 0x44);
        x[i + 1] = _mm512_shuffle_ps(t[i], t[i + 2], 0xEE);
        x[i + 2] = _mm512_shuffle_ps(t[i + 1], t[i + 3], 0x44);
        x[i + 3] = _mm512_shuffle_ps(t[i + 1], t[i + 3], 0xEE);
    }
    UNROLLED for (int i = 0; i < 4; i++) {
        const Floats a = _mm512_shuffle_f32x4(x[i], x[i + 4], 0x88);
        const Floats b = _mm512_shuffle_f32x4(x[i], x[i + 4], 0xDD);
        const Floats c = _mm512_shuffle_f32x4(x[i + 8], x[i + 12], 0x88);
        const Floats d = _mm512_shuffle_f32x4(x[i + 8], x[i + 12], 0xDD);
        x[i] = _mm512_shuffle_f32x4(a, c, 0x88);
        x[i + 4] = _mm512_shuffle_f32x4(b, d, 0x88);
        x[i + 8] = _mm512_shuffle_f32x4(a, c, 0xDD);
        x[i + 12] = _mm512_shuffle_f32x4(b, d, 0xDD);
    }
}

#define FOLD(shuffle, a, b, low, high) add(shuffle(a, b, low), shuffle(a, b, high))

LUT_INLINE TARGET Floats sum_each(const Floats x[16]) {
    Floats fours[4];
    UNROLLED for (int i = 0; i < 4; i++) {
        const Floats a = FOLD(_mm512_shuffle_f32x4, x[i], x[i + 4], 0x44, 0xEE);
        const Floats b = FOLD(_mm512_shuffle_f32x4, x[i + 8], x[i + 12], 0x44, 0xEE);
        fours[i] = FOLD(_mm512_shuffle_f32x4, a, b, 0x88, 0xDD);
    }
    const Floats a = FOLD(_mm512_shuffle_ps, fours[0], fours[1], 0x44, 0xEE);
    const Floats b = FOLD(_mm512_shuffle_ps, fours[2], fours[3], 0x44, 0xEE);
    return FOLD(_mm512_shuffle_ps, a, b, 0x88, 0xDD);
}

typedef struct {
    Ints entries; /* 32 bits each */
    Ints doubled; /* 16 bits each, twice over */
} Table;

LUT_INLINE TARGET Table make_table(const uint8_t *bytes) {
    const __m128i x = _mm_loadu_si128((const __m128i *)bytes);
    const Ints words = _mm512_cvtepu8_epi16(_mm256_broadcastsi128_si256(x));
    return (Table){_mm512_cvtepu8_epi32(x), _mm512_add_epi16(words, words)};
}

#define look_up(table, index) _mm512_permutexvar_epi32(index, (table).entries)

/* The other of each pair, plus x, or minus x in the lanes that `upper` marks. A product with 1 or
 * -1 is exact, so fusing it changes no bit. */
LUT_INLINE TARGET Floats butterfly(Floats x, Floats other, __mmask16 upper) {
    return _mm512_fmadd_ps(x, _mm512_mask_blend_ps(upper, splat(1.0f), splat(-1.0f)), other);
}

LUT_INLINE TARGET Floats rotate_lanes(Floats x) {
    x = butterfly(x, _mm512_permute_ps(x, 0xB1), 0xAAAA);
    x = butterfly(x, _mm512_permute_ps(x, 0x4E), 0xCCCC);
    x = butterfly(x, _mm512_shuffle_f32x4(x, x, 0xB1), 0xF0F0);
    return butterfly(x, _mm512_shuffle_f32x4(x, x, 0x4E), 0xFF00);
}
