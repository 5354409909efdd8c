/* The integer path: a strip of queries against one block of keys after another. Part of kernel.h.
 */

#define EACH_VECTOR(v) UNROLLED for (size_t v = 0; v < vectors; v++)
#define EACH_COLUMN(c) UNROLLED for (size_t c = 0; c < COLUMNS; c++)

/* Where a strip is wide, its last few queries are worth code for half of one. */
enum { WIDE = STRIP > 16, FEWER_VECTORS = WIDE ? VECTORS / 2 : VECTORS };

typedef struct {
    size_t vectors;         /* VECTORS or FEWER_VECTORS */
    Floats gain[VECTORS];   /* from integer products to scores, with a key's scale */
    Floats lift[VECTORS];   /* what centring K took from the scores, for a cap or a sink */
    Floats top[VECTORS];    /* the block's highest score */
    Floats anchor[VECTORS]; /* a whole octave above every score so far; the sums' unit */
    Floats carry[VECTORS];  /* rescales the sums so far to the new anchor */
    Floats share[VECTORS];  /* rescales the block's weights to it */
    Floats total[VECTORS];  /* of the weights so far */
    Ints weight_sum[VECTORS];
    Floats scores[BLOCK][VECTORS];
    Ints weights[BLOCK / GROUP][VECTORS];
} Strip;

#ifndef OWN_WEIGH
/* A word of weights. The low 16 bits of each index hold a number up to ZERO_WEIGHT. */
INLINE Ints weigh(Table table, const Ints index[GROUP]) {
    Ints weights[GROUP];
    UNROLLED for (size_t i = 0; i < GROUP; i++) {
        const Ints shift = iand(shift_right(index[i], 4), isplat(15));
        const Ints doubled = shift_each_right(shift_left(look_up(table, index[i]), 1), shift);
        weights[i] = shift_right(iadd(doubled, isplat(1)), 1);
    }
    return join(weights);
}
#endif

/* A kernel with a matrix instruction adds as many steps as it can with that, and says how many. */
#ifndef OWN_EARLY_STEPS
#define early_steps(sums, vectors, words, stride, steps, values) 0
#endif

INLINE void score_vectors(const Problem *p, const Scratch *s, size_t block, size_t keys,
                          Strip *strip, size_t vectors) {
    const size_t steps = PIECES(p->depth, GROUP);
    const int32_t *k_words = key_words(p, s, block), *q_words = s->q_words;
    const int32_t *starts = s->k_starts + block * BLOCK;
    const float *scales = s->k_scales + block * BLOCK;
    Floats top[VECTORS];
    EACH_VECTOR(v) top[v] = splat(-SCORE_LIMIT);
    for (size_t key = 0; key < keys; key += COLUMNS) {
        Ints sums[COLUMNS][VECTORS];
        EACH_COLUMN(c) EACH_VECTOR(v) sums[c][v] = isplat(QUERY_OFFSET ? starts[key + c] : 0);
        size_t step = early_steps(sums, q_words, k_words + key, BLOCK, steps, false);
        for (; step < steps; step++) {
            Ints queries[VECTORS];
            EACH_VECTOR(v) queries[v] = iload(q_words + step * STRIP + v * LANES);
            EACH_COLUMN(c) {
                const Ints word = isplat(k_words[step * BLOCK + key + c]);
                EACH_VECTOR(v) sums[c][v] = dot_scores(sums[c][v], queries[v], word);
            }
        }
        EACH_COLUMN(c) EACH_VECTOR(v) {
            const Floats score =
                mul(mul(to_floats(sums[c][v]), splat(scales[key + c])), strip->gain[v]);
            strip->scores[key + c][v] = score;
            top[v] = greater(top[v], score);
        }
    }
    EACH_VECTOR(v) strip->top[v] = top[v];
}

FUNCTION void score_block(const Problem *p, const Scratch *s, size_t block, size_t keys,
                          Strip *strip) {
    if (strip->vectors == VECTORS || !WIDE)
        score_vectors(p, s, block, keys, strip, VECTORS);
    else
        score_vectors(p, s, block, keys, strip, FEWER_VECTORS);
}

FUNCTION void cap_scores(float cap, size_t keys, Strip *strip, size_t v) {
    const Floats inverse_cap = inverse_of(splat(cap));
    for (size_t key = 0; key < keys; key++)
        strip->scores[key][v] =
            capped(add(strip->scores[key][v], strip->lift[v]), cap, inverse_cap);
}

/* For scores that were capped, masked, or computed for more keys than there are. */
FUNCTION void find_top(size_t keys, Strip *strip, size_t v) {
    Floats top[2] = {splat(-SCORE_LIMIT), splat(-SCORE_LIMIT)};
    for (size_t key = keys; key < PADDED(keys, 4); key++)
        strip->scores[key][v] = splat(-INFINITY);
    for (size_t key = 0; key < keys; key += 2) {
        top[0] = greater(top[0], strip->scores[key][v]);
        top[1] = greater(top[1], strip->scores[key + 1][v]);
    }
    strip->top[v] = greater(top[0], top[1]);
}

INLINE Floats octave_above(Floats peak) {
    return mul(round_even(add(mul(peak, splat(0.0625f)), splat(0.5f))), splat(16.0f));
}

/* A sink counts as a first block, of one key with no value. */
FUNCTION void start_at_sink(const Problem *p, const float *sink, Strip *strip, size_t v) {
    const Settings *settings = p->settings;
    const Floats lift = settings->cap > 0.0f ? zero() : strip->lift[v];
    const Floats peak = round_even(sub(as_score(splat(*sink)), lift));
    strip->anchor[v] = octave_above(peak);
    strip->total[v] = mul(splat(settings->mantissa[0]),
                          decay(make_table(settings->mantissa), sub(strip->anchor[v], peak)));
}

/* Weights are relative to the block's own peak, so a weak block keeps all of its 8 bits. */
FUNCTION void weigh_block(const Settings *settings, size_t keys, Strip *strip, size_t v) {
    const Table table = make_table(settings->mantissa);
    const Floats peak = round_even(strip->top[v]);
    const Floats anchor = greater(strip->anchor[v], octave_above(peak));
    strip->carry[v] = octaves(decay_index(sub(anchor, strip->anchor[v])));
    strip->share[v] = decay(table, sub(anchor, peak));
    strip->anchor[v] = anchor;

    Ints sum = isplat(0);
    for (size_t key = 0; key < keys; key += GROUP) {
        Ints index[GROUP];
        UNROLLED for (size_t i = 0; i < GROUP; i++) {
            const Floats rounded = add(sub(peak, strip->scores[key + i][v]), splat(ROUNDER));
            index[i] = imin(as_ints(rounded), as_ints(splat(ROUNDER + (float)ZERO_WEIGHT)));
        }
        const Ints weights = weigh(table, index);
        strip->weights[key / GROUP][v] = weights;
        sum = dot_values(sum, weights, word_of_ones());
    }
    strip->weight_sum[v] = sum;
    strip->total[v] =
        add(mul(strip->total[v], strip->carry[v]), mul(to_floats(sum), strip->share[v]));
}

INLINE void add_vectors(const Problem *p, const Scratch *s, size_t block, size_t keys,
                        const Strip *strip, size_t vectors) {
    const size_t steps = PIECES(keys, GROUP), channels = p->width, width = PADDED(channels, WIDEST);
    const int32_t *v_words = value_words(p, s, block);
    const float *scales = s->v_scales + block * width;
    float *totals = s->sums;
    for (size_t channel = 0; channel < channels; channel += COLUMNS) {
        Ints sums[COLUMNS][VECTORS];
        EACH_COLUMN(c) EACH_VECTOR(v) {
            sums[c][v] =
                VALUE_OFFSET ? isub(isplat(0), shift_left(strip->weight_sum[v], 7)) : isplat(0);
        }
        size_t step = early_steps(sums, strip->weights, v_words + channel, width, steps, true);
        for (; step < steps; step++) {
            EACH_COLUMN(c) {
                const Ints word = isplat(v_words[step * width + channel + c]);
                EACH_VECTOR(v) sums[c][v] = dot_values(sums[c][v], strip->weights[step][v], word);
            }
        }
        EACH_COLUMN(c) EACH_VECTOR(v) {
            float *at = totals + (channel + c) * STRIP + v * LANES;
            const Floats part =
                mul(mul(to_floats(sums[c][v]), strip->share[v]), splat(scales[channel + c]));
            store(at, add(mul(load(at), strip->carry[v]), part));
        }
    }
}

FUNCTION void add_block(const Problem *p, const Scratch *s, size_t block, size_t keys,
                        const Strip *strip) {
    if (strip->vectors == VECTORS || !WIDE)
        add_vectors(p, s, block, keys, strip, VECTORS);
    else
        add_vectors(p, s, block, keys, strip, FEWER_VECTORS);
}

/* Normalises up to LANES queries from lane `at` on, and writes those that `rows` names. */
FUNCTION void write_rows(const Problem *p, float *y, uint32_t rows, const float *sums,
                         Floats total) {
    const Floats inverse = normaliser(p->settings, total);
    const Strides strides = p->y;
    for (size_t c = 0; c < p->width; c += LANES) {
        float square[LANES][LANES], *corner = y + c * strides.column;
        for (size_t i = 0; i < LANES; i++)
            store(square[i], mul(load(sums + (c + i) * STRIP), inverse));
        if (rows == low_bits(LANES) && strides.column == 1 && c + LANES <= p->width) {
            turn(square[0], LANES, corner, strides.row);
            continue;
        }
        turn(square[0], LANES, square[0], LANES);
        for (size_t row = 0; row < LANES; row++)
            if (rows >> row & 1)
                write_lanes(corner + row * strides.row, strides.column, load(square[row]),
                            p->width - c);
    }
}

INLINE uint32_t rows_of_vector(uint32_t rows, size_t vector) {
    return (uint32_t)(rows >> vector * LANES & low_bits(LANES));
}

/* What the strip writes last, and what the next one reads first. */
INLINE void prefetch_ends(const Problem *p, const Head *head, size_t first) {
    const size_t next = least(first + STRIP, p->queries - 1);
    prefetch_rows(p, head->y + first * p->y.row, p->y, least(STRIP, p->queries - first), p->width);
    prefetch_rows(p, head->q + next * p->q.row, p->q, least(STRIP, p->queries - next), p->depth);
}

FUNCTION void attend_strip(const Problem *p, const Head *head, size_t first, uint32_t rows,
                           const float *floors, const Cell *cells, RowKind kind, const Scratch *s) {
    const float cap = p->settings->cap;
    Strip strip;
    bool packed = false; /* a pass that sees no key has not conditioned its queries either */
    strip.vectors = bit_length(rows) > FEWER_VECTORS * LANES ? VECTORS : FEWER_VECTORS;
    for (size_t v = 0; v < VECTORS; v++) {
        strip.anchor[v] = splat(-SCORE_LIMIT);
        strip.total[v] = zero();
    }
    memset(s->sums, 0, PADDED(p->width, WIDEST) * STRIP * sizeof *s->sums);
    for (size_t block = 0; block < PIECES(p->keys, BLOCK); block++) {
        const size_t keys = bit_length(cells[block].seen[kind]);
        if (!keys) continue;
        for (size_t v = 0; v < strip.vectors && !packed; v++) {
            strip.gain[v] = pack_queries(p, head, first + v * LANES, v * LANES, s, &strip.lift[v]);
            if (head->sink) start_at_sink(p, head->sink, &strip, v);
        }
        if (!packed) prefetch_ends(p, head, first);
        packed = true;

        score_block(p, s, block, keys, &strip);
        const bool touched = cells[block].touched & low_bits(keys);
        for (size_t v = 0; v < strip.vectors; v++) {
            if (cap > 0.0f) cap_scores(cap, keys, &strip, v);
            if (touched && rows_of_vector(rows, v))
                apply_levels(p, head, first + v * LANES, floors + v * LANES, block * BLOCK, keys,
                             (float *)strip.scores + v * LANES);
            if (touched || cap > 0.0f || keys % COLUMNS) find_top(keys, &strip, v);
            weigh_block(p->settings, keys, &strip, v);
        }
        add_block(p, s, block, keys, &strip);
    }
    for (size_t v = 0; v < VECTORS; v++)
        if (rows_of_vector(rows, v))
            write_rows(p, head->y + (first + v * LANES) * p->y.row, rows_of_vector(rows, v),
                       s->sums + v * LANES, strip.total[v]);
}

FUNCTION void attend_tile(const Problem *p, const Head *head, size_t first, const Sight *sight,
                          RowKind kind, const Scratch *s) {
    const uint64_t wanted = sight->rows[kind] & low_bits(p->queries - first);
    for (size_t at = 0; at < TILE; at += STRIP) {
        const uint32_t rows = (uint32_t)(wanted >> at & low_bits(STRIP));
        if (rows) attend_strip(p, head, first + at, rows, sight->floor + at, sight->cells, kind, s);
    }
}
