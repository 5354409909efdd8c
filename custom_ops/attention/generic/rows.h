/* The float path for few queries: it reads K and V once, and quantizes neither. Part of kernel.h.
 *
 * Whatever the vector width, a dot product is WIDEST interleaved running sums folded in halves, and
 * an output channel is summed in the order of the keys. */

enum { PARTS = WIDEST / LANES, ROW_VECTORS = LANES < 16 ? 8 : 4, PAIR_VECTORS = 4 };

#define EACH_OF_PAIR(j, i)                                                                         \
    UNROLLED for (size_t j = 0; j < 2; j++) UNROLLED for (size_t i = 0; i < PAIR_VECTORS; i++)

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
    return sum_each(by_key);
}

/* The same for LANES keys of a depth that is known when compiling, with no loop left. */
INLINE Floats dot_unrolled(const float *q, const float *k, size_t stride, size_t depth,
                           size_t ahead) {
    Floats by_key[LANES];
    if (ahead) {
        UNROLLED for (size_t key = 0; key < LANES; key++) PREFETCH(k + key * stride + ahead);
    }
    UNROLLED for (size_t key = 0; key < LANES; key++, k += stride) {
        Floats sums[PARTS];
        UNROLLED for (size_t c = 0; c < depth; c += LANES) {
            const Floats product = mul(load(q + c), load(k + c));
            sums[c / LANES % PARTS] = c < WIDEST ? product : add(sums[c / LANES % PARTS], product);
        }
        by_key[key] = fold(sums, PARTS);
    }
    return sum_each(by_key);
}

/* One query's products with up to ROWS_AT_ONCE keys. */
FUNCTION void dot_rows(const float *restrict q, const float *restrict k, size_t stride, size_t keys,
                       size_t depth, size_t ahead, float *restrict products) {
    size_t key = 0;
    for (; LANES > 1 && depth == 64 && key + LANES <= keys; key += LANES)
        store(products + key, dot_unrolled(q, k + key * stride, stride, 64, ahead));
    for (; LANES > 1 && depth == 32 && key + LANES <= keys; key += LANES)
        store(products + key, dot_unrolled(q, k + key * stride, stride, 32, ahead));
    for (; key < keys; key += LANES)
        store(products + key, dot_along_channels(q, k + key * stride, stride, keys - key, depth));
}

/* How far from a row the same row of the next ROWS_AT_ONCE lies. While the queries take turns, each
 * prefetches other channels of it, or memory would stand idle for all but the first. Very few
 * queries leave it no pause, and the processor's own guesses are then better. */
INLINE size_t distance_ahead(const Problem *p, size_t key, size_t stride, size_t channel,
                             size_t channels) {
    const bool there =
        p->queries >= 4 && !p->widen && key + 2 * ROWS_AT_ONCE <= p->keys && channel < channels;
    return there ? ROWS_AT_ONCE * stride + channel : 0;
}

INLINE bool all_hidden(const Problem *p, Row row, size_t first, size_t keys, float floor) {
    for (size_t key = first; key < first + keys; key += LANES)
        if (lane_bits(below(levels(p, row, key).level, splat(floor))) != low_bits(LANES))
            return false;
    return true;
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

/* A lone query waits on memory, which serves two streams faster than one. Gives the keys done. */
INLINE size_t dot_in_two_streams(const Problem *p, const float *q, const float *k,
                                 float *products) {
    enum { RUN = LANES < 8 ? 8 : LANES };
    const size_t half = p->keys / (2 * RUN) * RUN, stride = p->k.row;
    for (size_t key = 0; key < half; key += RUN) {
        dot_rows(q, k + key * stride, stride, RUN, p->depth, 0, products + key);
        dot_rows(q, k + (half + key) * stride, stride, RUN, p->depth, 0, products + half + key);
    }
    return 2 * half;
}

/* Fills s->scores with q . k. The queries take turns at a few keys, and skip hidden ones. */
FUNCTION void multiply_rows(const Problem *p, const Head *head, const float *floors,
                            const Scratch *s) {
    const size_t depth = PADDED(p->depth, WIDEST), keys = PADDED(p->keys, WIDEST);
    const bool in_place = p->q.column == 1 && p->k.column == 1 && p->depth == depth;
    const float *queries = in_place ? head->q : s->columns;
    const size_t stride = in_place ? p->q.row : depth;
    for (size_t query = 0; query < p->queries && !in_place; query++) {
        const float *from = head->q + query * p->q.row;
        float *q = s->columns + query * depth;
        for (size_t c = 0; c < p->depth; c += LANES)
            store(q + c, read_lanes(from + c * p->q.column, p->q.column, p->depth - c));
        if (p->k.column != 1) dot_along_keys(p, q, head->k, s->scores + query * keys);
    }
    if (p->k.column != 1) return;
    const bool streams = p->queries == 1 && !p->widen && floors[0] == -INFINITY;
    size_t key = streams ? dot_in_two_streams(p, queries, head->k, s->scores) : 0;
    for (; key < p->keys; key += ROWS_AT_ONCE) {
        const size_t rows = least(ROWS_AT_ONCE, p->keys - key);
        const float *k =
            p->widen ? widened(p, head->half_k, p->k.row, key, rows, s) : head->k + key * p->k.row;
        for (size_t query = 0; query < p->queries; query++) {
            float *products = s->scores + query * keys + key;
            if (floors[query] > -INFINITY &&
                all_hidden(p, row_of(p, head, query), key, rows, floors[query]))
                memset(products, 0, PADDED(rows, LANES) * sizeof *products);
            else
                dot_rows(queries + query * stride, k, p->k.row, rows, p->depth,
                         distance_ahead(p, key, p->k.row, query * WIDEST, p->depth), products);
        }
    }
}

/* Turns a row of products into scores, padded with -inf, and gives the highest in some lane. */
INLINE Floats score_row(const Problem *p, Row row, float floor, float *scores) {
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

/* The same for a row with no mask, cap or padding. */
INLINE Floats scale_row(Floats gain, size_t keys, float *scores) {
    Floats top = splat(-SCORE_LIMIT);
    for (size_t key = 0; key < keys; key += LANES) {
        const Floats score = limit(mul(load(scores + key), gain), LEVEL_LIMIT);
        store(scores + key, score);
        top = greater(top, score);
    }
    return top;
}

/* Turns scores into weights. Their sum is that of the lanes of the result. */
INLINE Floats weigh_row(size_t keys, Table table, Floats peak, float *scores) {
    Floats sums[PARTS];
    UNROLLED for (size_t i = 0; i < PARTS; i++) sums[i] = zero();
    for (size_t key = 0; key < keys; key += WIDEST) {
        UNROLLED for (size_t i = 0; i < PARTS; i++) {
            const Floats weight = decay(table, sub(peak, load(scores + key + i * LANES)));
            store(scores + key + i * LANES, weight);
            sums[i] = add(sums[i], weight);
        }
    }
    return fold(sums, PARTS);
}

/* From products to weights, for up to LANES queries from `first` on. Gives their normalisers. */
FUNCTION Floats weigh_rows(const Problem *p, const Head *head, size_t first, const float *floors,
                           const Scratch *s) {
    const size_t keys = PADDED(p->keys, WIDEST), count = least(LANES, p->queries - first);
    const Table table = make_table(p->settings->mantissa);
    Floats rows[LANES];
    float sinks[LANES] = {0}, peaks[LANES];
    UNROLLED for (size_t i = 0; i < LANES; i++) rows[i] = zero();
    const bool plain = !head->bias && !head->mask && !p->band.causal && keys == p->keys &&
                       !(p->settings->cap > 0.0f);
    for (size_t i = 0, query = first; i < count; i++, query++) {
        float *scores = s->scores + query * keys;
        rows[i] = plain ? scale_row(splat(p->settings->gain), keys, scores)
                        : score_row(p, row_of(p, head, query), floors[query], scores);
    }
    for (size_t i = 0; head->sink && i < count; i++)
        sinks[i] = head->sink[(first + i) * p->sink_stride];
    const Floats sunk = head->sink ? as_score(load(sinks)) : splat(-INFINITY);
    Floats peak = sunk;
    turn((float *)rows, LANES, (float *)rows, LANES);
    UNROLLED for (size_t i = 0; i < LANES; i++) peak = greater(peak, rows[i]);
    peak = round_even(peak);
    store(peaks, peak);
    for (size_t i = 0; i < LANES; i++)
        rows[i] = i < count
                      ? weigh_row(keys, table, splat(peaks[i]), s->scores + (first + i) * keys)
                      : zero();
    return normaliser(p->settings, add(sum_each(rows), decay(table, sub(peak, sunk))));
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

/* Some rows of V, from key `first` on. The totals start with the first such run, and the last one
 * writes them out. */
typedef struct {
    const float *v;
    size_t first, rows;
    bool last;
    const float *inverses;
} Run;

FUNCTION void mix_one(const Problem *p, const Head *head, const Run *run, size_t query,
                      const Scratch *s) {
    const size_t width = PADDED(p->width, WIDEST);
    float *totals = s->sums + query * width;
    if (!run->first) memset(totals, 0, width * sizeof *totals);
    add_rows(p, run->v, s->scores + query * PADDED(p->keys, WIDEST) + run->first, run->rows,
             totals);
    for (size_t c = 0; run->last && c < p->width; c += LANES)
        write_lanes(head->y + query * p->y.row + c * p->y.column, p->y.column,
                    mul(load(totals + c), splat(run->inverses[query])), p->width - c);
}

/* Two queries share each load, where neither has a row to leave out. */
INLINE void mix_two(const Problem *p, const Head *head, const Run *run, size_t query,
                    const Scratch *s) {
    const size_t keys = PADDED(p->keys, WIDEST), width = PADDED(p->width, WIDEST),
                 stride = p->v.row;
    const size_t ahead =
        distance_ahead(p, run->first, stride, query / 2 * WIDEST, PAIR_VECTORS * LANES);
    const float *weights = s->scores + query * keys + run->first;
    float *totals = s->sums + query * width, *y = head->y + query * p->y.row;
    for (size_t c = 0; c < p->width; c += PAIR_VECTORS * LANES) {
        Floats sums[2][PAIR_VECTORS];
        EACH_OF_PAIR(j, i) sums[j][i] = zero();
        if (run->first) {
            EACH_OF_PAIR(j, i) sums[j][i] = load(totals + j * width + c + i * LANES);
        }
        for (size_t key = 0; key < run->rows; key++) {
            const float *row = run->v + key * stride + c;
            PREFETCH(row + ahead);
            UNROLLED for (size_t i = 0; i < PAIR_VECTORS; i++) {
                Floats x = load(row + i * LANES);
                KEEP_IN_REGISTER(x);
                sums[0][i] = add(sums[0][i], mul(splat(weights[key]), x));
                sums[1][i] = add(sums[1][i], mul(splat(weights[keys + key]), x));
            }
        }
        if (run->last) {
            const Floats inverses[] = {splat(run->inverses[query]),
                                       splat(run->inverses[query + 1])};
            float *const rows[] = {y + c, y + p->y.row + c};
            EACH_OF_PAIR(j, i) store(rows[j] + i * LANES, mul(sums[j][i], inverses[j]));
        } else {
            EACH_OF_PAIR(j, i) store(totals + j * width + c + i * LANES, sums[j][i]);
        }
    }
}

INLINE bool all_weigh(const float *weights, size_t keys) {
    uint64_t weighing = 0;
    for (size_t key = 0; key < keys; key += LANES)
        weighing |= (uint64_t)lane_bits(below(zero(), load(weights + key))) << key;
    return weighing == low_bits(keys);
}

/* The queries take turns at a few rows of V, which stay in the nearest cache meanwhile. */
FUNCTION void mix_rows(const Problem *p, const Head *head, const float *inverses,
                       const Scratch *s) {
    const size_t keys = PADDED(p->keys, WIDEST);
    const bool pairs =
        p->v.column == 1 && p->y.column == 1 && p->width % (PAIR_VECTORS * LANES) == 0;
    for (size_t key = 0; key < p->keys; key += ROWS_AT_ONCE) {
        const size_t rows = least(ROWS_AT_ONCE, p->keys - key);
        const float *v =
            p->widen ? widened(p, head->half_v, p->v.row, key, rows, s) : head->v + key * p->v.row;
        const Run run = {v, key, rows, key + rows == p->keys, inverses};
        for (size_t query = 0; query < p->queries; query++) {
            const float *weights = s->scores + query * keys + key;
            if (pairs && query + 1 < p->queries && all_weigh(weights, rows) &&
                all_weigh(weights + keys, rows))
                mix_two(p, head, &run, query++, s);
            else
                mix_one(p, head, &run, query, s);
        }
    }
}

FUNCTION void attend_few(const Problem *p, const Head *given, const Scratch *s) {
    Head own = *given, *head = &own;
    bool all_zeros = !head->mask;
    float floors[MOST_FEW_QUERIES] = {0}; /* -inf where nothing is hidden */
    const bool alike = rows_are_masked_alike(p);
    for (size_t query = 0; query < p->queries; query++) {
        if (query && alike) {
            floors[query] = floors[0];
            continue;
        }
        const Range range = range_of_levels(p, head, query);
        const float floor = floor_under(range.highest);
        floors[query] = range.lowest < floor ? floor : -INFINITY;
        all_zeros = all_zeros && range.lowest == 0.0f && range.highest == 0.0f;
    }
    if (all_zeros) head->bias = NULL; /* as in any step or sentence with no padding */
    multiply_rows(p, head, floors, s);
    float inverses[PADDED(MOST_FEW_QUERIES, WIDEST)];
    for (size_t query = 0; query < p->queries; query += LANES)
        store(inverses + query, weigh_rows(p, head, query, floors, s));
    mix_rows(p, head, inverses, s);
}
