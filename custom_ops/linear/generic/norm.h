/* Reading rows: as they are, through a norm, or under a convolution's window. Part of kernel.h. */

enum { PARTS = PARTIAL_SUMS / LANES };

/* Of x - mean, or of its square: PARTIAL_SUMS interleaved running sums, folded in halves. */
INLINE float ordered_sum(const float *x, size_t depth, float mean, bool squared) {
    Floats sums[PARTS];
    UNROLLED for (size_t i = 0; i < PARTS; i++) sums[i] = splat(0.0f);
    float lanes[PARTIAL_SUMS];
    for (size_t k = 0; k < depth; k += PARTIAL_SUMS) {
        const float *from = x + k;
        if (depth - k < PARTIAL_SUMS) { /* padded with what adds nothing */
            for (size_t i = 0; i < PARTIAL_SUMS; i++)
                lanes[i] = k + i < depth ? from[i] : mean;
            from = lanes;
        }
        UNROLLED for (size_t i = 0; i < PARTS; i++) {
            const Floats value = load(from + i * LANES), distance = sub(value, splat(mean));
            sums[i] = add(sums[i], squared ? mul(distance, distance) : value);
        }
    }
    UNROLLED for (size_t half = PARTS / 2; half > 0; half >>= 1) {
        UNROLLED for (size_t i = 0; i < half; i++) sums[i] = add(sums[i], sums[i + half]);
    }
    store(lanes, sums[0]);
    UNROLLED for (size_t half = LANES / 2; half > 0; half >>= 1) {
        UNROLLED for (size_t i = 0; i < half; i++) lanes[i] += lanes[i + half];
    }
    return lanes[0];
}

/* Halving a float's negated bits does the same to its logarithm, to within 9%. */
INLINE float inverse_root(float x) {
    if ((bits_of(x) & ~SIGN) >= INFINITE_BITS) return NAN;
    x = x < 0x1p-126f ? 0x1p-126f : x;
    float guess = float_of(0x5F400000 - (bits_of(x) >> 1));
    UNROLLED for (int i = 0; i < 4; i++) guess = guess * (1.5f - x * guess * guess * 0.5f);
    return guess;
}

/* Where a row barely varies, the rounding of its mean would pass for its variation. */
INLINE bool is_nearly_constant(Moments m) {
    const float least_spread = m.mean * 0x1p-8f;
    return !(m.variance - least_spread * least_spread >= 0.0f);
}

FUNCTION void measure(const Source *s, const float *x, size_t count, Moments *moments,
                      float *inverses) {
    const size_t depth = s->depth;
    const float share = reciprocal((float)depth, 4);
    for (size_t row = 0; row < count; row++) {
        const float sum = s->centred ? ordered_sum(x + row * depth, depth, 0.0f, false) : 0.0f;
        moments[row] = (Moments){.mean = sum * share};
    }
    for (size_t row = 0; row < count; row++)
        moments[row].variance =
            ordered_sum(x + row * depth, depth, moments[row].mean, true) * share;
    for (size_t row = 0; row < count; row++) {
        if (s->recentre && is_nearly_constant(moments[row]))
            moments[row] = lut_recentre(x + row * depth, depth, share);
        inverses[row] = inverse_root(moments[row].variance + s->epsilon);
    }
}

INLINE void normalise(const Source *s, const float *x, size_t start, size_t length, Moments m,
                      float inverse, float *to) {
    const float *gain = s->gain + start, *bias = s->bias ? s->bias + start : NULL;
    size_t k = 0;
    for (; k + LANES <= length; k += LANES) {
        const Floats distance = sub(sub(load(x + k), splat(m.pivot)), splat(m.mean));
        const Floats y = mul(mul(distance, splat(inverse)), load(gain + k));
        store(to + k, bias ? add(y, load(bias + k)) : y);
    }
    for (; k < length; k++) {
        const float y = (x[k] - m.pivot - m.mean) * inverse * gain[k];
        to[k] = bias ? y + bias[k] : y;
    }
}

FUNCTION void read_rows(const Source *s, size_t from, size_t count, const Rows *rows,
                        size_t first) {
    _Alignas(CACHE_LINE) float values[BUNDLE * BLOCK];
    Moments moments[BUNDLE];
    float inverses[BUNDLE];
    const size_t depth = s->depth;
    /* Rows that are in memory anyway need no copy, unless they must be changed. */
    const float *kept = s->gain ? s->normed : s->window ? NULL : s->x;
    if (s->gain) measure(s, s->x + from * depth, count, moments, inverses);
    for (size_t block = 0; block < PIECES(depth, BLOCK); block++) {
        const size_t start = block * BLOCK, length = block_length(depth, block);
        for (size_t row = 0; row < count; row++) {
            const size_t at = (from + row) * depth + start;
            float *copy = values + row * BLOCK;
            if (s->window) lut_read_window(s->window, s->x, from + row, start, length, copy);
            if (s->gain)
                normalise(s, s->x + at, start, length, moments[row], inverses[row],
                          kept ? s->normed + at : copy);
        }
        if (kept)
            quantize_from(kept + from * depth + start, depth, values, count, depth, block, rows,
                          first);
        else
            quantize(values, count, depth, block, rows, first);
    }
}
