/* What the bias, the mask and the band do to scores. Part of kernel.h.
 *
 * A key's level is its bias, the fill where the mask drops it, or -inf outside the band. A key is
 * hidden from a row if its level is -inf, or more than HIDING_GAP under the row's highest. */

#define HIDING_GAP 4096.0f

static const float lane_numbers[WIDEST] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};

/* One query's bias and mask. */
typedef struct {
    const float *bias;
    const uint8_t *mask;
    Span span;
    size_t whole; /* keys of the span before this one can be read a vector at a time */
    float fill;
} Row;

INLINE Row row_of(const Problem *p, const Head *head, size_t query) {
    const bool adjacent = (!head->bias || p->bias.column) && (!head->mask || p->mask.column);
    const Span span = span_of(p, query);
    return (Row){head->bias ? head->bias + query * p->bias.row : NULL,
                 head->mask ? head->mask + query * p->mask.row : NULL, span,
                 adjacent ? span.end / LANES * LANES : 0, p->settings->fill};
}

typedef struct {
    Floats level; /* -inf outside the span */
    Ints kept;    /* where the score counts, as opposed to being replaced */
} Levels;

INLINE Levels filled(Floats bias, Ints kept, float fill) {
    return (Levels){ceiling(choose(kept, bias, splat(fill)), splat(FLT_MAX)), kept};
}

/* The general case of `levels`: broadcast along the keys, or at an end of the span. */
FUNCTION void spell_out(const Problem *p, const float *row_bias, const uint8_t *row_mask, Span span,
                        size_t key, float *bias, uint8_t *mask) {
    for (size_t i = 0; i < LANES; i++, key++) {
        const bool inside = key >= span.begin && key < span.end;
        bias[i] = !inside ? -INFINITY : row_bias ? row_bias[key * p->bias.column] : 0.0f;
        mask[i] = inside && row_mask ? row_mask[key * p->mask.column] : 1;
    }
}

/* LANES keys of one row. */
INLINE Levels levels(const Problem *p, Row row, size_t key) {
    if (key < row.whole && key >= row.span.begin)
        return filled(row.bias ? load(row.bias + key) : zero(),
                      row.mask ? nonzero_bytes(row.mask + key) : isplat(-1), row.fill);
    float bias[LANES];
    uint8_t mask[LANES];
    spell_out(p, row.bias, row.mask, row.span, key, bias, mask);
    return filled(load(bias), nonzero_bytes(mask), row.fill);
}

typedef struct {
    float lowest, highest;
} Range;

FUNCTION Range range_of_levels(const Problem *p, const Head *head, size_t query) {
    const Row row = row_of(p, head, query);
    const bool narrowed = row.span.end - row.span.begin < p->keys;
    if (!head->bias && !head->mask) return (Range){narrowed ? -INFINITY : 0.0f, 0.0f};
    Floats low = splat(narrowed ? -INFINITY : FLT_MAX), high = splat(-INFINITY);
    for (size_t key = row.span.begin / LANES * LANES; key < row.span.end; key += LANES) {
        const Floats level = levels(p, row, key).level;
        high = greater(high, level);
        low = lesser(low, key + LANES <= p->keys
                              ? level
                              : choose(below(load(lane_numbers), splat((float)(p->keys - key))),
                                       level, low));
    }
    return (Range){-largest_lane(sub(zero(), low)), largest_lane(high)};
}

INLINE float floor_under(float top) {
    return top > -FLT_MAX ? top - HIDING_GAP : -FLT_MAX;
}

/* What to add to a score: -inf where the key is hidden. */
INLINE Floats offsets(Floats level, Floats floor) {
    const Floats limited = greater(lesser(level, splat(LEVEL_LIMIT)), splat(-LEVEL_LIMIT));
    return choose(below(level, floor), splat(-INFINITY), mul(limited, splat(SCORE_STEP)));
}

/* The part of a span that lies in the block that starts at key `first`, counted from there. */
INLINE Span within_block(Span span, size_t first) {
    return (Span){least(span.begin - least(span.begin, first), BLOCK),
                  least(span.end - least(span.end, first), BLOCK)};
}

FUNCTION void scan_row(const Problem *p, Row row, float floor, RowKind kind, Cell *cells) {
    for (size_t first = 0; first < p->keys; first += BLOCK, cells++) {
        const size_t keys = least(BLOCK, p->keys - first);
        const Span part = within_block(row.span, first);
        uint64_t hidden = low_bits(part.begin) | ~low_bits(part.end), changed = 0;
        for (size_t at = 0; (row.bias || row.mask) && ~hidden && at < keys; at += LANES) {
            const Levels l = levels(p, row, first + at);
            const Floats change = choose(l.kept, absolute(l.level), splat(1.0f));
            hidden |= (uint64_t)lane_bits(below(l.level, splat(floor))) << at;
            changed |= (uint64_t)lane_bits(below(zero(), change)) << at;
        }
        cells->seen[kind] |= ~hidden & low_bits(keys);
        cells->touched |= hidden | changed;
    }
}

FUNCTION void scan(const Problem *p, const Head *head, size_t first, Sight *sight) {
    const bool alike = rows_are_masked_alike(p);
    for (size_t row = 0; row < (alike ? 1 : least(TILE, p->queries - first)); row++) {
        const Range range = range_of_levels(p, head, first + row);
        const float top = range.highest, floor = floor_under(top);
        const RowKind kind = top <= -HIDING_GAP && top > -INFINITY ? BLIND : SIGHTED;
        sight->floor[row] = floor;
        sight->rows[kind] |= alike ? UINT32_MAX : (uint32_t)1 << row;
        /* A row that hides nothing needs no second look, unless a fill may replace its scores. */
        if (range.lowest < floor || (head->mask && !(p->settings->fill < floor))) {
            scan_row(p, row_of(p, head, first + row), floor, kind, sight->cells);
            continue;
        }
        for (size_t block = 0; block < PIECES(p->keys, BLOCK); block++) {
            sight->cells[block].seen[kind] = low_bits(p->keys - block * BLOCK);
            if (range.lowest < 0.0f || top > 0.0f) sight->cells[block].touched = UINT64_MAX;
        }
    }
    for (size_t row = 1; alike && row < TILE; row++)
        sight->floor[row] = sight->floor[0];
}

/* These two mask scores[key][STRIP] for the queries from `first` on, at most LANES of them. */
FUNCTION void apply_band(const Problem *p, size_t first, size_t first_key, size_t keys,
                         float *scores) {
    float begins[LANES], ends[LANES];
    for (size_t i = 0; i < LANES; i++) {
        const Span part = within_block(span_of(p, first + i), first_key);
        begins[i] = (float)(int)part.begin;
        ends[i] = (float)(int)part.end;
    }
    for (int key = 0; key < (int)keys; key++, scores += STRIP) {
        const Floats at = splat((float)key), hidden = splat(-INFINITY);
        const Floats score = choose(below(at, load(ends)), load(scores), hidden);
        store(scores, choose(below(at, load(begins)), hidden, score));
    }
}

FUNCTION void apply_levels(const Problem *p, const Head *head, size_t first, const float *floors,
                           size_t first_key, size_t keys, float *scores) {
    if (p->band.causal) apply_band(p, first, first_key, keys, scores);
    if (!head->bias && !head->mask) return;
    const size_t rows = least(LANES, p->queries - first);
    const Floats floor = load(floors);
    float bias[BLOCK][LANES], kept[BLOCK][LANES];
    if (head->bias) {
        const float *corner = head->bias + first * p->bias.row + first_key * p->bias.column;
        read_columns(corner, p->bias, rows, keys, bias[0]);
        if (first_key + BLOCK < p->keys && p->bias.column)
            prefetch_rows(p, corner + BLOCK, p->bias, rows,
                          least(BLOCK, p->keys - first_key - BLOCK));
    }
    if (!head->mask) {
        for (size_t key = 0; key < keys; key++, scores += STRIP)
            store(scores,
                  add(load(scores), offsets(ceiling(load(bias[key]), splat(FLT_MAX)), floor)));
        return;
    }
    for (size_t key = 0; key < keys; key += LANES) {
        for (size_t i = 0; i < LANES; i++) {
            const Row row = row_of(p, head, first + least(i, rows - 1));
            store(kept[key + i], as_floats(levels(p, row, first_key + key).kept));
        }
        turn(kept[key], LANES, kept[key], LANES);
    }
    for (size_t key = 0; key < keys; key++, scores += STRIP) {
        const Levels l = filled(head->bias ? load(bias[key]) : zero(), as_ints(load(kept[key])),
                                p->settings->fill);
        store(scores, add(choose(l.kept, load(scores), zero()), offsets(l.level, floor)));
    }
}
