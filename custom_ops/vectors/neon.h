/* Vectors of four lanes. The ops' generic/kernel.h say what each name means.
 * Define WITH_DOT or WITH_I8MM first for those instructions. */
#if defined(WITH_I8MM) && !(defined(__ARM_FEATURE_MATMUL_INT8) && defined(__ARM_FEATURE_DOTPROD))
#define CLANG_FEATURES "dotprod,i8mm"
#define GCC_FEATURES "arch=armv8.2-a+dotprod+i8mm"
#elif defined(WITH_DOT) && !defined(__ARM_FEATURE_DOTPROD)
#define CLANG_FEATURES "dotprod"
#define GCC_FEATURES "arch=armv8.2-a+dotprod"
#endif

#if !defined(GCC_FEATURES)
#define TARGET
#elif defined(__clang__)
#define TARGET LUT_TARGET(CLANG_FEATURES)
#if __clang_major__ < 16 /* arm_neon.h hides the intrinsics without these */
#define __ARM_FEATURE_DOTPROD 1
#define __ARM_FEATURE_MATMUL_INT8 1
#endif
#else
#define TARGET LUT_TARGET(GCC_FEATURES)
#endif

#include <arm_neon.h>
#include <string.h>

typedef float32x4_t Floats;
typedef uint32x4_t Ints;
enum { LANES = 4 };

#define splat vdupq_n_f32
#define load vld1q_f32
#define store vst1q_f32
#define add vaddq_f32
#define sub vsubq_f32
#define mul vmulq_f32
#define lesser vminq_f32
#define greater vmaxq_f32
#define absolute vabsq_f32
#define round_even vrndnq_f32
#define isplat(x) vdupq_n_u32((uint32_t)(x))
#define iload(from) vld1q_u32((const uint32_t *)(from))
#define istore(to, x) vst1q_u32((uint32_t *)(to), x)
#define iadd vaddq_u32
#define isub vsubq_u32
#define imin vminq_u32
#define iand vandq_u32
#define ior vorrq_u32
#define shift_left(x, count) vshlq_u32(x, vdupq_n_s32(count))
#define shift_right vshrq_n_u32
#define shift_each_right(x, counts) vshlq_u32(x, vnegq_s32(vreinterpretq_s32_u32(counts)))
#define as_ints vreinterpretq_u32_f32
#define as_floats vreinterpretq_f32_u32
#define to_floats(x) vcvtq_f32_s32(vreinterpretq_s32_u32(x))
#define below vcltq_f32
#define choose vbslq_f32
#define imul vmulq_u32
#define as_signed vreinterpretq_s32_u32
#define as_unsigned vreinterpretq_u32_s32
#define signed_max(a, b) as_unsigned(vmaxq_s32(as_signed(a), as_signed(b)))
#define unsigned_max vmaxq_u32
#define unsigned_max_lane vmaxvq_u32
#define to_ints(x) as_unsigned(vcvtnq_s32_f32(x))
#define load_shorts(from) as_unsigned(vmovl_s16(vld1_s16(from)))

/* fminnm alone lets a signalling NaN through, and clang makes it of a comparison too. */
#define ceiling(x, bound) vminnmq_f32(vminq_f32(x, bound), bound)

LUT_INLINE TARGET Ints nonzero_bytes(const uint8_t *bytes) {
    static const uint32_t own_byte[4] = {0xFF, 0xFF00, 0xFF0000, 0xFF000000};
    uint32_t word;
    memcpy(&word, bytes, sizeof word);
    return vtstq_u32(isplat(word), vld1q_u32(own_byte));
}

LUT_INLINE TARGET uint32_t lane_bits(Ints where) {
    static const uint32_t own_bit[4] = {1, 2, 4, 8};
    return vaddvq_u32(iand(where, vld1q_u32(own_bit)));
}

LUT_INLINE TARGET Floats load_first(const float *from, size_t count) {
    if (count == LANES) return load(from);
    Floats x = vld1q_lane_f32(from, splat(0.0f), 0);
    if (count > 1) x = vld1q_lane_f32(from + 1, x, 1);
    return count > 2 ? vld1q_lane_f32(from + 2, x, 2) : x;
}

LUT_INLINE TARGET void store_first(float *to, Floats x, size_t count) {
    float lanes[LANES];
    store(lanes, x);
    memcpy(to, lanes, count * sizeof *lanes);
}

LUT_INLINE TARGET void transpose(Floats x[4]) {
    const Floats a = vzip1q_f32(x[0], x[2]), b = vzip1q_f32(x[1], x[3]);
    const Floats c = vzip2q_f32(x[0], x[2]), d = vzip2q_f32(x[1], x[3]);
    x[0] = vzip1q_f32(a, b);
    x[1] = vzip2q_f32(a, b);
    x[2] = vzip1q_f32(c, d);
    x[3] = vzip2q_f32(c, d);
}

LUT_INLINE TARGET Floats sum_each(const Floats x[4]) {
    float32x2_t twos[4];
    UNROLLED for (int i = 0; i < 4; i++) twos[i] =
        vadd_f32(vget_low_f32(x[i]), vget_high_f32(x[i]));
    return vpaddq_f32(vcombine_f32(twos[0], twos[1]), vcombine_f32(twos[2], twos[3]));
}

/* A product with 1 or -1 is exact, so fusing it changes no bit. */
LUT_INLINE TARGET Floats rotate_lanes(Floats x) {
    static const float signs[2][4] = {{1, -1, 1, -1}, {1, 1, -1, -1}};
    x = vfmaq_f32(vrev64q_f32(x), x, load(signs[0]));
    return vfmaq_f32(vextq_f32(x, x, 2), x, load(signs[1]));
}

typedef uint8x16_t Table;
#define make_table vld1q_u8

LUT_INLINE TARGET Ints look_up(Table table, Ints index) {
    const uint8x16_t bytes = vreinterpretq_u8_u32(iand(index, isplat(15)));
    return iand(vreinterpretq_u32_u8(vqtbl1q_u8(table, bytes)), isplat(255));
}

/* fmax would change the sign of -0, which x86 keeps. */
LUT_INLINE TARGET Floats rectify(Floats x) {
    return as_floats(vbicq_u32(as_ints(x), vcltzq_f32(x)));
}

typedef uint8x16x4_t FloatTable;

LUT_INLINE TARGET FloatTable load_table(const float *table) {
    return vld1q_u8_x4((const uint8_t *)table);
}

LUT_INLINE TARGET Floats look_up_float(FloatTable table, Ints index) {
    const Ints bytes = vmlaq_n_u32(isplat(0x03020100), iand(index, isplat(15)), 0x04040404);
    return vreinterpretq_f32_u8(vqtbl4q_u8(table, vreinterpretq_u8_u32(bytes)));
}

LUT_INLINE TARGET int16x8_t low_halves(Ints a, Ints b) {
    return vuzp1q_s16(vreinterpretq_s16_u32(a), vreinterpretq_s16_u32(b));
}

/* The low byte of each of sixteen integers, plus `offset`. */
LUT_INLINE TARGET int8x16_t low_bytes(const Ints x[4], int32_t offset) {
    const int8x16_t bytes = vuzp1q_s8(vreinterpretq_s8_s16(low_halves(x[0], x[1])),
                                      vreinterpretq_s8_s16(low_halves(x[2], x[3])));
    return vaddq_s8(bytes, vdupq_n_s8((int8_t)offset));
}

/* Eight bytes of lanes 0 and 1, and of lanes 2 and 3, from four bytes of each in a and in b. */
LUT_INLINE TARGET int8x16x2_t zip_words(int8x16_t a, int8x16_t b) {
    const Ints x = vreinterpretq_u32_s8(a), y = vreinterpretq_u32_s8(b);
    return (int8x16x2_t){
        {vreinterpretq_s8_u32(vzip1q_u32(x, y)), vreinterpretq_s8_u32(vzip2q_u32(x, y))}};
}

/* The upper half of a for the lower half of b. */
LUT_INLINE TARGET void swap_halves(int32x4_t *a, int32x4_t *b) {
    const int64x2_t x = vreinterpretq_s64_s32(*a), y = vreinterpretq_s64_s32(*b);
    *a = vreinterpretq_s32_s64(vzip1q_s64(x, y));
    *b = vreinterpretq_s32_s64(vzip2q_s64(x, y));
}

#if defined(WITH_DOT) || defined(WITH_I8MM)
LUT_INLINE TARGET Ints dot_signed_bytes(Ints sum, Ints a, Ints b) {
    return as_unsigned(vdotq_s32(as_signed(sum), vreinterpretq_s8_u32(a), vreinterpretq_s8_u32(b)));
}
#endif
