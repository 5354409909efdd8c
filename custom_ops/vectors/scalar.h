/* Plain C: vectors of one lane. The ops' generic/kernel.h say what each name means. */
#include <string.h>

#define TARGET

typedef float Floats;
typedef uint32_t Ints;
enum { LANES = 1 };

#define splat(x) ((float)(x))
#define load(from) (*(from))
#define store(to, x) (*(to) = (x))
#define add(a, b) ((float)((a) + (b)))
#define sub(a, b) ((float)((a) - (b)))
#define mul(a, b) ((float)((a) * (b)))
#define absolute(x) as_floats(as_ints(x) & INT32_MAX)
#define isplat(x) ((Ints)(x))
#define iload(from) ((Ints)(*(from)))
#define istore(to, x) (*(to) = (int32_t)(x))
#define iadd(a, b) ((a) + (b))
#define isub(a, b) ((a) - (b))
#define iand(a, b) ((a) & (b))
#define ior(a, b) ((a) | (b))
#define shift_left(x, count) ((x) << (count))
#define shift_right(x, count) ((x) >> (count))
#define shift_each_right shift_right
#define to_floats(x) ((float)(int32_t)(x))
#define below(a, b) ((a) < (b) ? UINT32_MAX : 0)
#define nonzero_bytes(bytes) (*(bytes) ? UINT32_MAX : 0)
#define choose(where, a, b) ((where) ? (a) : (b))
#define lane_bits(where) ((where)&1)
#define load_first(from, count) ((void)(count), load(from))
#define store_first(to, x, count) ((void)(count), store(to, x))
#define transpose(x) ((void)(x))
#define rotate_lanes(x) (x)
#define sum_each(x) ((x)[0])
#define imul(a, b) ((a) * (b))
#define unsigned_max_lane(x) (x)
#define to_ints(x) (as_ints(add(x, 0x1.8p23f)) - as_ints(0x1.8p23f))
#define rectify(x) greater(0.0f, x)
#define load_shorts(from) ((Ints)(*(from)))

typedef const float *FloatTable;
#define load_table(table) (table)
#define look_up_float(table, index) ((table)[(index)&15])

typedef const uint8_t *Table;
#define make_table(bytes) (bytes)
#define look_up(table, index) ((Ints)(table)[(index)&15])

LUT_INLINE float lesser(float a, float b) {
    return a < b ? a : b;
}

LUT_INLINE float greater(float a, float b) {
    return a > b ? a : b;
}

LUT_INLINE Ints imin(Ints a, Ints b) {
    return a < b ? a : b;
}

LUT_INLINE Ints signed_max(Ints a, Ints b) {
    return (int32_t)a > (int32_t)b ? a : b;
}

LUT_INLINE Ints unsigned_max(Ints a, Ints b) {
    return a > b ? a : b;
}

LUT_INLINE Ints as_ints(float x) {
    Ints bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

LUT_INLINE float as_floats(Ints bits) {
    float x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* On ARM, clang turns a plain comparison into fminnm, which lets a signalling NaN through. */
LUT_INLINE float ceiling(float x, float bound) {
    return (as_ints(x) & INT32_MAX) > 0x7F800000 ? bound : lesser(x, bound);
}

/* rintf would need libm. From 2^23 up, every float is whole. */
LUT_INLINE float round_even(float x) {
    const float rounder = x < 0 ? -0x1p23f : 0x1p23f;
    return absolute(x) < 0x1p23f ? sub(add(x, rounder), rounder) : x;
}
