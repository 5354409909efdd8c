/* From floats to codes, with a range for each block of a row. Part of kernel.h. */

#define SIGN 0x80000000u
#define INFINITE_BITS 0x7F800000u
#define LEAST_SCALE 0x1p-120f
#define LEVEL 0x1.011ad0p-8f /* 1 / 254.9: both ends round, and still span 255 at most */
#define ROUNDER 0x1.8p23f    /* adding it leaves a small float's nearest integer in the low bits */

/* Negating a float's bits negates its logarithm, to within 13%. Newton's steps do the rest. */
INLINE float reciprocal(float x, int steps) {
    float guess = float_of(0x7EF00000 - bits_of(x));
    UNROLLED for (int i = 0; i < steps; i++) guess = guess * (2.0f - x * guess);
    return guess;
}

/* The bits of the largest magnitude above zero and below it. Compared as integers, NaN counts. */
INLINE void find_ends(const float *values, size_t padded, uint32_t ends[2]) {
    Ints high = isplat(0), low = isplat(INT32_MIN);
    for (size_t k = 0; k < padded; k += QUAD) {
        Ints x[4];
        UNROLLED for (size_t i = 0; i < 4; i++) x[i] = as_ints(load(values + k + i * LANES));
        high = signed_max(high, signed_max(signed_max(x[0], x[1]), signed_max(x[2], x[3])));
        low = unsigned_max(low, unsigned_max(unsigned_max(x[0], x[1]), unsigned_max(x[2], x[3])));
    }
    ends[0] = unsigned_max_lane(high);
    ends[1] = unsigned_max_lane(low) - SIGN;
}

/* Gives the inverse of the scale. NaN or an infinity makes the scale NaN, and so the row. */
INLINE float choose_range(const uint32_t ends[2], Range *range) {
    if (ends[0] >= INFINITE_BITS || ends[1] >= INFINITE_BITS) {
        *range = (Range){NAN, 0};
        return 0.0f;
    }
    const float scale = float_of(ends[0]) * LEVEL + float_of(ends[1]) * LEVEL + LEAST_SCALE;
    const float inverse = reciprocal(scale, 3);
    *range = (Range){scale, -(int32_t)(bits_of(float_of(ends[1]) * inverse + ROUNDER) & 255)};
    return inverse;
}

/* Each loop's rows are independent, which hides the latency of the reductions and of Newton. */
FUNCTION void encode(const float *values, size_t stride, size_t count, size_t padded, size_t block,
                     const Rows *rows, size_t first) {
    Range *ranges = rows->ranges + block * rows->capacity + first;
    uint32_t ends[GROUP][2];
    float inverses[GROUP];
    for (size_t row = 0; row < count; row++)
        find_ends(values + row * stride, padded, ends[row]);
    for (size_t row = 0; row < count; row++)
        inverses[row] = choose_range(ends[row], &ranges[row]);
    for (size_t row = 0; row < count; row++) {
#ifdef PAIRED
        Code *to = codes_of(rows, block, (first + row) & ~(size_t)1) + ((first + row) & 1) * 8;
        const size_t advance = 2 * QUAD;
#else
        Code *to = codes_of(rows, block, first + row);
        const size_t advance = QUAD;
#endif
        const Floats inverse = splat(inverses[row]);
        const int32_t zero = CODE_OFFSET - ranges[row].offset;
        const float *from = values + row * stride;
        for (size_t k = 0; k < padded; k += QUAD, to += advance) {
            Ints levels[4];
            UNROLLED for (size_t i = 0; i < 4; i++) {
                levels[i] = to_ints(mul(load(from + k + i * LANES), inverse));
            }
            store_codes(to, levels, zero);
        }
        ranges[row].offset = -zero;
    }
}

INLINE size_t block_length(size_t depth, size_t block) {
    return least(BLOCK, depth - block * BLOCK);
}

INLINE size_t padded_length(size_t length) {
    return QUAD > (int)STEP ? PADDED(length, QUAD) : PADDED(length, STEP);
}

/* Zero is in every range and has a code of its own, so it can stand in for what is taken out. */
INLINE void take_outliers(float *values, size_t count, size_t length, size_t block,
                          const Rows *rows, size_t first) {
    const Channels *channels = rows->channels;
    for (size_t i = 0; i < channels->count; i++) {
        const size_t k = (size_t)channels->at[i] - block * BLOCK;
        for (size_t row = 0; row < count && k < length; row++) {
            rows->outliers[(first + row) * channels->count + i] = values[row * BLOCK + k];
            values[row * BLOCK + k] = 0.0f;
        }
    }
}

/* Rows that must be changed go to values[row][BLOCK], which may be where they are already. */
FUNCTION void quantize_from(const float *from, size_t stride, float *values, size_t count,
                            size_t depth, size_t block, const Rows *rows, size_t first) {
    const size_t length = block_length(depth, block), padded = padded_length(length);
    const float *factors = rows->rotation.factors;
    if (from != values && (rows->channels->count || (length < padded && !factors))) {
        for (size_t row = 0; row < count; row++)
            memcpy(values + row * BLOCK, from + row * stride, length * sizeof *values);
        from = values, stride = BLOCK;
    }
    take_outliers(values, count, length, block, rows, first);
    if (factors) {
        rotate(from, stride, count, length, factors + block * BLOCK, rows->rotation.size, values);
        from = values, stride = BLOCK;
    }
    for (size_t row = 0; row < count && length < padded; row++)
        memset(values + row * BLOCK + length, 0, (padded - length) * sizeof *values);
    encode(from, stride, count, padded, block, rows, first);
}

FUNCTION void quantize(float *values, size_t count, size_t depth, size_t block, const Rows *rows,
                       size_t first) {
    quantize_from(values, BLOCK, values, count, depth, block, rows, first);
}
