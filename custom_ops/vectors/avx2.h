/* Vectors of eight lanes. Define TARGET first. The ops' generic/kernel.h say what each name means.
 */
#include <immintrin.h>

typedef __m256 Floats;
typedef __m256i Ints;
enum { LANES = 8 };

#define splat _mm256_set1_ps
#define load _mm256_loadu_ps
#define store _mm256_storeu_ps
#define add _mm256_add_ps
#define sub _mm256_sub_ps
#define mul _mm256_mul_ps
#define lesser _mm256_min_ps
#define greater _mm256_max_ps
#define ceiling _mm256_min_ps
#define absolute(x) _mm256_andnot_ps(splat(-0.0f), x)
#define round_even(x) _mm256_round_ps(x, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC)
#define isplat _mm256_set1_epi32
#define iload(from) _mm256_loadu_si256((const Ints *)(from))
#define istore(to, x) _mm256_storeu_si256((Ints *)(to), x)
#define iadd _mm256_add_epi32
#define isub _mm256_sub_epi32
#define imin _mm256_min_epi32
#define iand _mm256_and_si256
#define ior _mm256_or_si256
#define shift_left _mm256_slli_epi32
#define shift_right _mm256_srli_epi32
#define shift_each_right _mm256_srlv_epi32
#define as_ints _mm256_castps_si256
#define as_floats _mm256_castsi256_ps
#define to_floats _mm256_cvtepi32_ps
#define below(a, b) as_ints(_mm256_cmp_ps(a, b, _CMP_LT_OQ))
#define choose(where, a, b) _mm256_blendv_ps(b, a, as_floats(where))
#define lane_bits(where) ((uint32_t)_mm256_movemask_ps(as_floats(where)))
#define first_lanes(count)                                                                         \
    _mm256_cmpgt_epi32(isplat((int)(count)), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7))
#define load_first(from, count) _mm256_maskload_ps(from, first_lanes(count))
#define store_first(to, x, count) _mm256_maskstore_ps(to, first_lanes(count), x)
#define imul _mm256_mullo_epi32
#define signed_max _mm256_max_epi32
#define unsigned_max _mm256_max_epu32
#define to_ints _mm256_cvtps_epi32
#define rectify(x) _mm256_max_ps(splat(0.0f), x)
#define load_shorts(from) _mm256_cvtepi16_epi32(_mm_loadu_si128((const __m128i *)(from)))

/* Given the intrinsics, GCC copies every sum twice a step and runs out of registers. */
LUT_INLINE TARGET Ints dot_pairs(Ints sum, Ints a, Ints b) {
#if defined(__GNUC__) && !defined(__clang__)
    __asm__("vpaddd %1, %0, %0" : "+x"(sum) : "x"(_mm256_madd_epi16(a, b)));
    return sum;
#else
    return iadd(sum, _mm256_madd_epi16(a, b));
#endif
}

LUT_INLINE TARGET uint32_t unsigned_max_lane(Ints x) {
    x = unsigned_max(x, _mm256_permute2x128_si256(x, x, 1));
    x = unsigned_max(x, _mm256_shuffle_epi32(x, 0x4E));
    x = unsigned_max(x, _mm256_shuffle_epi32(x, 0xB1));
    return (uint32_t)_mm_cvtsi128_si32(_mm256_castsi256_si128(x));
}

typedef const float *FloatTable;
#define load_table(table) (table)

LUT_INLINE TARGET Floats look_up_float(FloatTable table, Ints index) {
    return choose(shift_left(index, 28), _mm256_permutevar8x32_ps(load(table + 8), index),
                  _mm256_permutevar8x32_ps(load(table), index));
}

LUT_INLINE TARGET Ints nonzero_bytes(const uint8_t *bytes) {
    return _mm256_cmpgt_epi32(_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)bytes)),
                              isplat(0));
}

LUT_INLINE TARGET void transpose(Floats x[8]) {
    Floats t[8], u[8];
    UNROLLED for (int i = 0; i < 8; i += 2) {
        t[i] = _mm256_unpacklo_ps(x[i], x[i + 1]);
        t[i + 1] = _mm256_unpackhi_ps(x[i], x[i + 1]);
    }
    UNROLLED for (int i = 0; i < 8; i += 4) {
        u[i] = _mm256_shuffle_ps(t[i], t[i + 2], 0x44);
        u[i + 1] = _mm256_shuffle_ps(t[i], t[i + 2], 0xEE);
        u[i + 2] = _mm256_shuffle_ps(t[i + 1], t[i + 3], 0x44);
        u[i + 3] = _mm256_shuffle_ps(t[i + 1], t[i + 3], 0xEE);
    }
    UNROLLED for (int i = 0; i < 4; i++) {
        x[i] = _mm256_permute2f128_ps(u[i], u[i + 4], 0x20);
        x[i + 4] = _mm256_permute2f128_ps(u[i], u[i + 4], 0x31);
    }
}

#define FOLD(shuffle, a, b, low, high) add(shuffle(a, b, low), shuffle(a, b, high))

LUT_INLINE TARGET Floats sum_each(const Floats x[8]) {
    Floats fours[4];
    UNROLLED for (int i = 0; i < 4; i++) {
        fours[i] = FOLD(_mm256_permute2f128_ps, x[i], x[i + 4], 0x20, 0x31);
    }
    const Floats a = FOLD(_mm256_shuffle_ps, fours[0], fours[1], 0x44, 0xEE);
    const Floats b = FOLD(_mm256_shuffle_ps, fours[2], fours[3], 0x44, 0xEE);
    return FOLD(_mm256_shuffle_ps, a, b, 0x88, 0xDD);
}

typedef Ints Table;
#define make_table(bytes) _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)(bytes)))
#define look_up(table, index) iand(_mm256_shuffle_epi8(table, iand(index, isplat(15))), isplat(255))

/* 32 integers plus `zero`, each of which fits an unsigned byte. */
LUT_INLINE TARGET void store_bytes(uint8_t *to, const Ints levels[4], int32_t zero) {
    const Ints zeros = _mm256_set1_epi16((short)zero);
    const Ints low = _mm256_add_epi16(_mm256_packs_epi32(levels[0], levels[1]), zeros);
    const Ints high = _mm256_add_epi16(_mm256_packs_epi32(levels[2], levels[3]), zeros);
    const Ints order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
    istore(to, _mm256_permutevar8x32_epi32(_mm256_packus_epi16(low, high), order));
}

/* A product with 1 or -1 is exact, so fusing it changes no bit. */
LUT_INLINE TARGET Floats rotate_lanes(Floats x) {
    x = _mm256_fmadd_ps(x, _mm256_setr_ps(1, -1, 1, -1, 1, -1, 1, -1), _mm256_permute_ps(x, 0xB1));
    x = _mm256_fmadd_ps(x, _mm256_setr_ps(1, 1, -1, -1, 1, 1, -1, -1), _mm256_permute_ps(x, 0x4E));
    return _mm256_fmadd_ps(x, _mm256_setr_ps(1, 1, 1, 1, -1, -1, -1, -1),
                           _mm256_permute2f128_ps(x, x, 1));
}
