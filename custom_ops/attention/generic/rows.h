/* The float path for few queries: it reads K and V once, and quantizes neither. Part of kernel.h.
 *
 * Whatever the vector width, a dot product is WIDEST interleaved running sums folded in halves, and
 * an output channel is summed in the order of the keys. */

enum { PARTS = WIDEST / LANES, ROW_VECTORS = LANES < 16 ? 8 : 4 };

/* Up to ROWS_AT_ONCE rows of float16 K or V, as floats that stay in the nearest cache. */
INLINE const float *widened(const Problem *p, const uint16_t *rows, size_t stride, size_t first,
                            size_t count, const Scratch *s) {
    p->widen(rows + first * stride, s->widened, count * stride);
    return s->widened;
}

INLINE Floats fold(Floats *sums, size_t count) {
    UNROLLED for (size_t half = count / 2; half > 0; half >>= 1) {
        UNROLLED for (size_t i = 0; i < half; i++) sums[i] = add(sums[i], sums[i + half]);
    }
    return sums[0];
}

/* q . k for up to LANES keys whose channels are adjacent. `q` is padded with zeros. */
INLINE Floats dot_along_channels(const float *q, const float *k, size_t stride, size_t keys,
                                 size_t depth) {
    enum { AT_ONCE = LANES < 2 ? LANES : 2 };
    const size_t whole = depth / WIDEST * WIDEST;
    Floats by_key[LANES];
    UNROLLED for (size_t first = 0; first < LANES; first += AT_ONCE) {
        const float *rows[AT_ONCE];
        Floats sums[AT_ONCE][PARTS];
        UNROLLED for (size_t key = 0; key < AT_ONCE; key++) {
            rows[key] = k + least(first + key, keys - 1) * stride;
            UNROLLED for (size_t i = 0; i < PARTS; i++) sums[key][i] = zero();
        }
        for (size_t c = 0; c < whole && first < keys; c += WIDEST) {
            UNROLLED for (size_t i = 0; i < PARTS; i++) {
                const Floats x = load(q + c + i * LANES);
                UNROLLED for (size_t key = 0; key < AT_ONCE; key++) {
                    sums[key][i] = add(sums[key][i], mul(x, load(rows[key] + c + i * LANES)));
                }
            }
        }
        UNROLLED for (size_t i = 0; i < PARTS; i++) {
            const size_t c = whole + i * LANES;
            if (c >= depth) continue;
            UNROLLED for (size_t key = 0; key < AT_ONCE; key++) {
                const Floats x = load_first(rows[key] + c, least(LANES, depth - c));
                sums[key][i] = add(sums[key][i], mul(load(q + c), x));
            }
        }
        UNROLLED for (size_t key = 0; key < AT_ONCE; key++) by_key[first + key] =
            fold(sums[key], PARTS);
    }
    /* Memory is the limit, and would stand idle during the shuffles. */
    if (keys >= 2 * LANES && depth >= 4 * WIDEST) {
        UNROLLED for (size_t line = 0; line < (LANES + 1) / 2; line++) {
            PREFETCH(k + (LANES + line / 4) * stride + line % 4 * WIDEST);
        }
    }
    return sum_each(by_key);
}

/* q . k for every key where channels are not adjacent, reading K in runs long enough to stream. */
FUNCTION void dot_along_keys(const Problem *p, const float *q, const float *k, float *products) {
    enum { RUN = 256 };
    const Strides strides = p->k;
    for (size_t first = 0; first < p->keys; first += RUN) {
        const size_t keys = least(RUN, p->keys - first);
        float sums[WIDEST][RUN];
        for (size_t c = 0; c < PADDED(p->depth + 1, WIDEST); c++) {
            float *sum = sums[c % WIDEST];
            if (c < WIDEST) memset(sum, 0, PADDED(keys, LANES) * sizeof *sum);
            if (c >= p->depth) continue;
            const float *row = k + c * strides.column + first * strides.row;
            const Floats x = splat(q[c]);
            size_t key = 0;
            for (; strides.row == 1 && key + LANES <= keys; key += LANES)
                store(sum + key, add(load(sum + key), mul(x, load(row + key))));
            for (; key < keys; key += LANES)
                store(sum + key, add(load(sum + key), mul(x, read_lanes(row + key * strides.row,
                                                                        strides.row, keys - key))));
        }
        for (size_t key = 0; key < keys; key += LANES) {
            Floats parts[WIDEST];
            UNROLLED for (size_t i = 0; i < WIDEST; i++) parts[i] = load(sums[i] + key);
            store(products + first + key, fold(parts, WIDEST));
        }
    }
}

/* Fills s->scores with q . k. The queries take turns at a few keys, and skip hidden ones. */
FUNCTION void multiply_rows(const Problem *p, const Head *head, const float *floors,
                            const Scratch *s) {
    const size_t depth = PADDED(p->depth, WIDEST), keys = PADDED(p->keys, WIDEST);
    for (size_t query = 0; query < p->queries; query++) {
        const float *from = head->q + query * p->q.row;
        float *q = s->columns + query * depth;
        for (size_t c = 0; c < p->depth; c += LANES)
            store(q + c, read_lanes(from + c * p->q.column, p->q.column, p->depth - c));
        if (p->k.column != 1) dot_along_keys(p, q, head->k, s->scores + query * keys);
    }
    for (size_t key = 0; key < p->keys && p->k.column == 1; key += LANES) {
        const size_t left = p->widen ? least(p->keys - key, LANES) : p->keys - key;
        const float *k =
            p->widen ? widened(p, head->half_k, p->k.row, key, left, s) : head->k + key * p->k.row;
        for (size_t query = 0; query < p->queries; query++) {
            const bool hidden = floors[query] > -INFINITY &&
                                lane_bits(below(levels(p, row_of(p, head, query), key).level,
                                                splat(floors[query]))) == low_bits(LANES);
            const float *q = s->columns + query * depth;
            store(s->scores + query * keys + key,
                  hidden ? zero() : dot_along_channels(q, k, p->k.row, left, p->depth));
        }
    }
}

/* Turns a row of products into scores, padded with -inf, and gives the highest in some lane. */
FUNCTION Floats score_row(const Problem *p, Row row, float floor, float *scores) {
    const Floats gain = splat(p->settings->gain),
                 lowest = splat(floor > -FLT_MAX ? floor : -FLT_MAX);
    const float cap = p->settings->cap;
    const Floats inverse_cap = cap > 0.0f ? inverse_of(splat(cap)) : zero();
    Floats top = splat(-SCORE_LIMIT);
    for (size_t key = 0; key < PADDED(p->keys, WIDEST); key += LANES) {
        Floats score = key < p->keys ? limit(mul(load(scores + key), gain), LEVEL_LIMIT) : zero();
        if (cap > 0.0f) score = capped(score, cap, inverse_cap);
        if (row.bias || row.mask || key >= row.whole || key < row.span.begin) {
            const Levels l = levels(p, row, key);
            score = add(choose(l.kept, score, zero()), offsets(l.level, lowest));
        }
        store(scores + key, score);
        top = greater(top, score);
    }
    return top;
}

/* Turns scores into weights, and returns their sum with the sink's. */
FUNCTION float weigh_row(const Problem *p, Floats top, const float *sink, float *scores) {
    const Table table = make_table(p->settings->mantissa);
    const Floats sunk = sink ? as_score(splat(*sink)) : splat(-INFINITY);
    const Floats peak = round_even(splat(largest_lane(greater(top, sunk))));
    float sums[WIDEST] = {0};
    for (size_t key = 0; key < PADDED(p->keys, WIDEST); key += LANES) {
        const Floats weight = decay(table, sub(peak, load(scores + key)));
        store(scores + key, weight);
        store(sums + key % WIDEST, add(load(sums + key % WIDEST), weight));
    }
    UNROLLED for (size_t half = WIDEST / 2; half > 0; half >>= 1) {
        UNROLLED for (size_t i = 0; i < half; i++) sums[i] += sums[i + half];
    }
    return sink ? sums[0] + largest_lane(decay(table, sub(peak, sunk))) : sums[0];
}

/* Adds weighted rows to `vectors` vectors of totals. A row that weighs nothing is left out. */
INLINE void add_channels(const float *v, size_t stride, const float *weights, size_t keys,
                         float *totals, size_t vectors) {
    Floats sums[ROW_VECTORS];
    UNROLLED for (size_t i = 0; i < vectors; i++) sums[i] = load(totals + i * LANES);
    for (size_t key = 0; key < keys; key++) {
        if (weights[key] <= 0.0f) continue;
        UNROLLED for (size_t i = 0; i < vectors; i++) {
            sums[i] = add(sums[i], mul(splat(weights[key]), load(v + key * stride + i * LANES)));
        }
    }
    UNROLLED for (size_t i = 0; i < vectors; i++) store(totals + i * LANES, sums[i]);
}

FUNCTION void add_rows(const Problem *p, const float *v, const float *weights, size_t keys,
                       float *totals) {
    enum { MOST = ROW_VECTORS * LANES };
    const size_t adjacent = p->v.column == 1 ? p->width : 0;
    size_t c = 0;
    for (; c + MOST <= adjacent; c += MOST)
        add_channels(v + c, p->v.row, weights, keys, totals + c, ROW_VECTORS);
    for (; c + MOST / 2 <= adjacent; c += MOST / 2)
        add_channels(v + c, p->v.row, weights, keys, totals + c, ROW_VECTORS / 2);
    for (; c < p->width; c += LANES) {
        float copy[ROWS_AT_ONCE * LANES];
        const bool in_place = c + LANES <= adjacent;
        if (!in_place) read_rows(v + c * p->v.column, p->v, keys, p->width - c, copy);
        add_channels(in_place ? v + c : copy, in_place ? p->v.row : LANES, weights, keys,
                     totals + c, 1);
    }
}

FUNCTION void attend_few(const Problem *p, const Head *head, const Scratch *s) {
    const size_t keys = PADDED(p->keys, WIDEST), width = PADDED(p->width, WIDEST);
    float floors[FEW_QUERIES] = {0}; /* -inf where nothing is hidden */
    for (size_t query = 0; query < p->queries; query++) {
        const Range range = range_of_levels(p, head, query);
        const float floor = floor_under(range.highest);
        floors[query] = range.lowest < floor ? floor : -INFINITY;
    }
    multiply_rows(p, head, floors, s);
    float inverses[WIDEST] = {0};
    for (size_t query = 0; query < p->queries; query++) {
        float *scores = s->scores + query * keys;
        const Floats top = score_row(p, row_of(p, head, query), floors[query], scores);
        const float *sink = head->sink ? head->sink + query * p->sink_stride : NULL;
        inverses[query] = weigh_row(p, top, sink, scores);
    }
    for (size_t query = 0; query < p->queries; query += LANES)
        store(inverses + query, normaliser(p->settings, load(inverses + query)));

    /* The queries take turns at a few rows of V, which stay in the nearest cache meanwhile. */
    memset(s->sums, 0, p->queries * width * sizeof *s->sums);
    for (size_t key = 0; key < p->keys; key += ROWS_AT_ONCE) {
        const size_t rows = least(ROWS_AT_ONCE, p->keys - key);
        const float *v =
            p->widen ? widened(p, head->half_v, p->v.row, key, rows, s) : head->v + key * p->v.row;
        for (size_t query = 0; query < p->queries; query++)
            add_rows(p, v, s->scores + query * keys + key, rows, s->sums + query * width);
    }
    for (size_t query = 0; query < p->queries; query++)
        for (size_t c = 0; c < p->width; c += LANES)
            write_lanes(head->y + query * p->y.row + c * p->y.column, p->y.column,
                        mul(load(s->sums + query * width + c), splat(inverses[query])),
                        p->width - c);
}
