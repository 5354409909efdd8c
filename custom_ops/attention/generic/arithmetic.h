/* Rounding, exponentials and reciprocals. Part of kernel.h. */

/* Together these keep every score finite, whatever the inputs hold. */
#define INPUT_LIMIT 0x1p32f
#define LEVEL_LIMIT 0x1p120f
#define SCORE_LIMIT 0x1p126f
#define LEAST_RANGE 0x1p-64f

/* Adding this rounds a small float to even, and leaves the integer in the sum's low 22 bits. */
#define ROUNDER 0x1.8p23f

enum { ZERO_WEIGHT = 16 * 9, ZERO_DECAY = 16 * 48 };

INLINE Floats zero(void) {
    return splat(0.0f);
}

INLINE Floats limit(Floats x, float bound) {
    return greater(ceiling(x, splat(bound)), splat(-bound));
}

INLINE Ints nearest(Floats x) {
    return isub(as_ints(add(x, splat(ROUNDER))), as_ints(splat(ROUNDER)));
}

/* nearest(x) + offset, for an even offset. Only the bits that `join` keeps are right. */
INLINE Ints field(Floats x, int offset) {
    const Ints bits = as_ints(add(x, splat(ROUNDER + (float)offset)));
    return FIELD_BITS <= 16 ? bits : isub(bits, as_ints(splat(ROUNDER)));
}

/* The low bits of GROUP integers, side by side. */
INLINE Ints join(const Ints fields[GROUP]) {
    Ints word = shift_left(fields[GROUP - 1], 32 - FIELD_BITS);
    UNROLLED for (int i = 0; i < GROUP - 1; i++) {
        const Ints low = iand(fields[i], isplat((int32_t)(UINT32_MAX >> (32 - FIELD_BITS))));
        word = ior(word, shift_left(low, i * FIELD_BITS));
    }
    return word;
}

INLINE Ints word_of_ones(void) {
    Ints ones[GROUP];
    UNROLLED for (int i = 0; i < GROUP; i++) ones[i] = isplat(1);
    return join(ones);
}

/* 2^-(index >> 4), or 0 at ZERO_DECAY. */
INLINE Floats octaves(Ints index) {
    const Ints power = shift_left(isub(isplat(127), shift_right(index, 4)), 23);
    return as_floats(iand(power, below(to_floats(index), splat(ZERO_DECAY))));
}

INLINE Ints decay_index(Floats distance) {
    return nearest(lesser(distance, splat(ZERO_DECAY)));
}

/* 255 * 2^(-distance / 16), from the table. */
INLINE Floats decay(Table table, Floats distance) {
    const Ints index = decay_index(distance);
    return mul(to_floats(look_up(table, index)), octaves(index));
}

/* Newton's steps towards 1 / x. */
INLINE Floats refine(Floats guess, Floats x, int steps) {
    UNROLLED for (int i = 0; i < steps; i++) guess = mul(guess, sub(splat(2.0f), mul(x, guess)));
    return guess;
}

/* 1 / x, for a positive x. Negating a float's bits negates its logarithm, to within 13%. */
INLINE Floats inverse_of(Floats x) {
    return refine(as_floats(isub(isplat(0x7EF00000), as_ints(x))), x, 3);
}

INLINE Floats quantizer(Floats largest) {
    return mul(inverse_of(largest), splat(127.0f));
}

/* cap * tanh(score / cap), by seven terms of Lambert's continued fraction: within cap / 10,000. */
INLINE Floats capped(Floats score, float cap, Floats inverse_cap) {
    const Floats x = limit(mul(score, inverse_cap), 4.97f), xx = mul(x, x);
    const Floats last = splat(135135.0f);
    const Floats above = add(mul(add(mul(add(xx, splat(378.0f)), xx), splat(17325.0f)), xx), last);
    const Floats inner = add(mul(xx, splat(28.0f)), splat(3150.0f));
    const Floats under = add(mul(add(mul(inner, xx), splat(62370.0f)), xx), last);
    return mul(mul(mul(x, above), inverse_of(under)), splat(cap));
}

/* A logit of the model's, in the unit of the scores. */
INLINE Floats as_score(Floats logit) {
    return mul(limit(logit, LEVEL_LIMIT), splat(SCORE_STEP));
}

INLINE Floats scale_of(Floats largest) {
    return mul(largest, splat(0x1.020408p-7f)); /* 1 / 127 */
}

/* 1 / total, from the five bits after its leading one. Only a row of zeros sums to less than 1. */
INLINE Floats normaliser(const Settings *settings, Floats total) {
    total = greater(total, splat(1.0f));
    const Ints index = shift_right(as_ints(total), 18);
    const Floats low = to_floats(look_up(make_table(settings->reciprocal), index));
    const Floats high = to_floats(look_up(make_table(settings->reciprocal + 16), index));
    const Floats entry = choose(below(zero(), to_floats(iand(index, isplat(16)))), high, low);
    const Ints power = shift_left(isub(isplat(254), shift_right(as_ints(total), 23)), 23);
    const Floats guess = mul(mul(entry, splat(0x1.010102p-8f)), as_floats(power)); /* 1 / 255 */
    return refine(guess, total, 2);
}

INLINE float largest_lane(Floats x) {
    float lanes[LANES];
    store(lanes, x);
    UNROLLED for (int half = LANES / 2; half > 0; half >>= 1) {
        UNROLLED for (int i = 0; i < half; i++) {
            lanes[i] = lanes[i] > lanes[i + half] ? lanes[i] : lanes[i + half];
        }
    }
    return lanes[0];
}

/* The exponent field: 0 for zero. */
INLINE int octave_of(float x) {
    uint32_t bits;
    memcpy(&bits, &x, sizeof bits);
    return (int)(bits >> 23 & 255);
}

/* The position of the highest set bit, plus one. */
INLINE size_t bit_length(uint64_t bits) {
    return bits ? lut_leading_one(bits) + 1 : 0;
}

INLINE uint64_t low_bits(size_t count) {
    return count < 64 ? ((uint64_t)1 << count) - 1 : UINT64_MAX;
}
