/* Q, K and V to 8 bits, in the layouts that tiles.h multiplies. Part of kernel.h. */

/* The lower median of the spreads' octaves, or -1 if they are too close together to matter. */
FUNCTION int median_octave(const float *spreads, size_t depth) {
    int lowest = 255, highest = 0;
    for (size_t c = 0; c < depth; c++) {
        const int octave = octave_of(spreads[c]);
        lowest = octave < lowest ? octave : lowest;
        highest = octave > highest ? octave : highest;
    }
    if (highest - lowest < 3) return -1;
    uint32_t counts[256] = {0};
    for (size_t c = 0; c < depth; c++)
        counts[octave_of(spreads[c])]++;
    for (size_t reached = counts[lowest]; 2 * reached < depth;)
        reached += counts[++lowest];
    return lowest;
}

/* Takes each channel's spread in `grow`. A channel far from the median's has half of its excess,
 * in octaves, moved from K to Q: their products stay the same, and neither row is all outlier. */
FUNCTION void balance(size_t depth, const Scratch *s) {
    static const float powers[13] = {0.125f, 0.25f, 0.25f, 0.5f, 1, 1, 1, 1, 1, 2, 4, 4, 8};
    const int median = median_octave(s->grow, depth);
    const size_t uneven = median < 0 ? 0 : depth;
    for (size_t c = 0; c < uneven; c++) {
        const int excess = octave_of(s->grow[c]) - median;
        const int bounded = excess < -6 ? -6 : excess > 6 ? 6 : excess;
        s->grow[c] = powers[6 + bounded];
        s->shrink[c] = powers[6 - bounded];
    }
    for (size_t c = uneven; c < PADDED(depth, GROUP); c++)
        s->grow[c] = s->shrink[c] = 1.0f;
}

/* Looks at the first BLOCK live keys only, so that later ones cannot touch earlier results.
 * A channel's centre is the point of its range nearest to zero, which makes none of them larger. */
FUNCTION void condition(const Problem *p, const Head *head, const Scratch *s) {
    const float *sample[BLOCK];
    size_t count = 0;
    for (size_t key = 0; key < p->keys && count < BLOCK; key++)
        if (s->live[key / BLOCK] >> key % BLOCK & 1) sample[count++] = head->k + key * p->k.row;
    for (size_t c = 0; c < p->depth; c += LANES) {
        Floats low = splat(INPUT_LIMIT), high = splat(-INPUT_LIMIT);
        for (size_t i = 0; i < count; i++) {
            const Floats x = limit(
                read_lanes(sample[i] + c * p->k.column, p->k.column, p->depth - c), INPUT_LIMIT);
            low = lesser(low, x);
            high = greater(high, x);
        }
        const Floats centre = lesser(greater(zero(), low), high);
        store(s->centre + c, centre);
        store(s->grow + c, greater(sub(high, centre), sub(centre, low)));
    }
    balance(p->depth, s);
}

INLINE Floats greatest(const Floats x[GROUP]) {
    Floats result = x[0];
    UNROLLED for (size_t i = 1; i < GROUP; i++) result = greater(result, x[i]);
    return result;
}

typedef struct {
    Floats scale;
    Ints sum; /* of a key's integers, where QUERY_OFFSET needs it */
} RowInfo;

/* Quantizes the rows in s->columns, each with its own scale, into words[depth word][stride]. */
INLINE RowInfo quantize_rows(size_t depth, const Scratch *s, bool keys, int32_t *words,
                             size_t stride) {
    float *columns = s->columns;
    const float *centre = s->centre, *factor = keys ? s->shrink : s->grow;
    Floats largest[GROUP];
    UNROLLED for (size_t i = 0; i < GROUP; i++) largest[i] = splat(LEAST_RANGE);
    for (size_t c = 0; c < depth; c += GROUP) {
        UNROLLED for (size_t i = 0; i < GROUP; i++) {
            Floats x = limit(load(columns + (c + i) * LANES), INPUT_LIMIT);
            x = mul(keys ? sub(x, splat(centre[c + i])) : x, splat(factor[c + i]));
            store(columns + (c + i) * LANES, x);
            largest[i] = greater(largest[i], absolute(x));
        }
    }

    const Floats multiplier = quantizer(greatest(largest));
    RowInfo info = {scale_of(greatest(largest)), isplat(0)};
    for (size_t c = 0; c < depth; c += GROUP, words += stride) {
        Ints fields[GROUP];
        UNROLLED for (size_t i = 0; i < GROUP; i++) {
            fields[i] =
                field(mul(load(columns + (c + i) * LANES), multiplier), keys ? 0 : QUERY_OFFSET);
        }
        const Ints word = join(fields);
        istore(words, word);
        if (keys && QUERY_OFFSET != 0) info.sum = dot_scores(info.sum, word_of_ones(), word);
    }
    return info;
}

/* q . centre for the rows in s->columns. */
FUNCTION Floats dot_with_centre(size_t depth, const Scratch *s) {
    Floats sum = zero();
    for (size_t c = 0; c < depth; c++)
        sum = add(sum, mul(limit(load(s->columns + c * LANES), INPUT_LIMIT), splat(s->centre[c])));
    return sum;
}

/* Up to LANES queries into s->q_words, from lane `at` on. Returns what scales their scores.
 * Softmax cannot see what centring K takes from a row's scores, but a cap or a sink can: `lift`. */
FUNCTION Floats pack_queries(const Problem *p, const Head *head, size_t first, size_t at,
                             const Scratch *s, Floats *lift) {
    const size_t rows = first < p->queries ? p->queries - first : 0;
    read_columns(head->q + (rows ? first * p->q.row : 0), p->q, rows, p->depth, s->columns);
    if (head->sink || p->settings->cap > 0.0f)
        *lift = mul(dot_with_centre(p->depth, s), splat(p->settings->gain));
    const RowInfo info = quantize_rows(p->depth, s, false, s->q_words + at, STRIP);
    return mul(info.scale, splat(p->settings->gain));
}

INLINE int32_t *key_words(const Problem *p, const Scratch *s, size_t block) {
    return s->k_words + block * BLOCK * PIECES(p->depth, GROUP);
}

INLINE int32_t *value_words(const Problem *p, const Scratch *s, size_t block) {
    return s->v_words + block * (BLOCK / GROUP) * PADDED(p->width, WIDEST);
}

FUNCTION void pack_keys(const Problem *p, const Head *head, size_t block, const Scratch *s) {
    for (size_t at = 0; at < PADDED(bit_length(s->live[block]), COLUMNS); at += LANES) {
        const size_t key = block * BLOCK + at, rows = key < p->keys ? p->keys - key : 0;
        read_columns(head->k + (rows ? key * p->k.row : 0), p->k, rows, p->depth, s->columns);
        if (rows) prefetch_rows(p, head->v + key * p->v.row, p->v, least(rows, LANES), p->width);
        if (rows > LANES)
            prefetch_rows(p, head->k + (key + LANES) * p->k.row, p->k, least(rows - LANES, LANES),
                          p->depth);
        const RowInfo info = quantize_rows(p->depth, s, true, key_words(p, s, block) + at, BLOCK);
        store(s->k_scales + key, info.scale);
        istore(s->k_starts + key, isub(isplat(0), shift_left(info.sum, 7)));
    }
}

/* Each channel of the block has its own scale, which keys that no query sees take no part in. */
FUNCTION void pack_values(const Problem *p, const Head *head, size_t block, const Scratch *s) {
    const uint64_t live = s->live[block];
    const size_t keys = PADDED(bit_length(live), GROUP), width = PADDED(p->width, WIDEST);
    const Strides strides = p->v;
    const float *v = head->v + block * BLOCK * strides.row;
    int32_t *words = value_words(p, s, block);
    for (size_t c = 0; c < PADDED(p->width, COLUMNS); c += LANES) {
        const size_t channels = c < p->width ? p->width - c : 0;
        float values[BLOCK][LANES];
        const bool dense = live == UINT64_MAX && strides.column == 1 && channels >= LANES;
        if (!dense && channels)
            read_rows(v + c * strides.column, strides, bit_length(live), channels, values[0]);
        for (size_t key = 0; key < keys && !dense; key++)
            if (!(live >> key & 1 && channels)) store(values[key], zero());
        const float *from = dense ? v + c : values[0];
        const size_t stride = dense ? strides.row : LANES;
        Floats each_largest[GROUP];
        UNROLLED for (size_t i = 0; i < GROUP; i++) each_largest[i] = splat(LEAST_RANGE);
        for (size_t key = 0; key < keys; key += GROUP) {
            UNROLLED for (size_t i = 0; i < GROUP; i++) {
                const Floats x = limit(load(from + (key + i) * stride), INPUT_LIMIT);
                store(values[key + i], x);
                each_largest[i] = greater(each_largest[i], absolute(x));
            }
        }
        const Floats largest = greatest(each_largest);
        store(s->v_scales + block * width + c, scale_of(largest));
        const Floats multiplier = quantizer(largest);
        for (size_t key = 0; key < keys; key += GROUP) {
            Ints fields[GROUP];
            UNROLLED for (size_t i = 0; i < GROUP; i++) {
                fields[i] = field(mul(load(values[key + i]), multiplier), VALUE_OFFSET);
            }
            istore(words + key / GROUP * width + c, join(fields));
        }
    }
}

FUNCTION void pack(const Problem *p, const Head *head, const Scratch *s) {
    condition(p, head, s);
    for (size_t block = 0; block < PIECES(p->keys, BLOCK); block++) {
        if (!s->live[block]) continue;
        pack_keys(p, head, block, s);
        pack_values(p, head, block, s);
    }
}
