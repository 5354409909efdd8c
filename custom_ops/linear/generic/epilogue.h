/* From a product's totals to its output. Part of kernel.h. */

typedef struct {
    Floats knee, reach;
    FloatTable terms[3];
} Parabolas;

INLINE Parabolas load_parabolas(const Activation *f) {
    return (Parabolas){splat(f->knee),
                       splat(f->knee * 14.0f),
                       {load_table(f->terms[0]), load_table(f->terms[1]), load_table(f->terms[2])}};
}

INLINE Floats activate(const Parabolas *f, Floats x) {
    const Ints magnitude = iand(as_ints(x), isplat(INT32_MAX));
    const Floats a = as_floats(imin(magnitude, as_ints(f->reach)));
    const Ints segment = shift_right(as_ints(add(a, f->knee)), 21);
    Floats rest = look_up_float(f->terms[2], segment);
    rest = add(mul(rest, a), look_up_float(f->terms[1], segment));
    rest = add(mul(rest, a), look_up_float(f->terms[0], segment));
    return add(rectify(x), rest);
}

/* `lanes` is below LANES only for a single vector. */
INLINE Floats read_lanes(const float *from, size_t lanes) {
    return lanes == LANES ? load(from) : load_first(from, lanes);
}

INLINE void epilogue_vectors(const float *totals, const float *outliers, size_t channels,
                             size_t count, const Product *p, size_t column, const Epilogue *f,
                             size_t at, size_t vectors, size_t lanes) {
    const Epilogue own = *f; /* which no store can change */
    static const Activation unused;
    const Parabolas parabolas = load_parabolas(own.activation ? own.activation : &unused);
    Floats scales[4], bias[4];
    EACH_VECTOR(v) {
        scales[v] = read_lanes(p->scales + column + v * LANES, lanes);
        bias[v] = p->bias ? read_lanes(p->bias + column + v * LANES, lanes) : splat(0.0f);
    }
    for (size_t row = 0; row < count; row++, at += own.stride) {
        Floats y[4];
        EACH_VECTOR(v) y[v] = add(mul(load(totals + row * NR + v * LANES), scales[v]), bias[v]);
        for (size_t i = 0; i < channels; i++) {
            const Floats value = splat(outliers[row * channels + i]);
            const float *weights = p->outliers + i * p->width + column;
            EACH_VECTOR(v) y[v] = add(y[v], mul(value, read_lanes(weights + v * LANES, lanes)));
        }
        if (own.activation) EACH_VECTOR(v) y[v] = activate(&parabolas, y[v]);
        if (own.multipliers)
            EACH_VECTOR(v) y[v] = mul(y[v], read_lanes(own.multipliers + at + v * LANES, lanes));
        if (own.addends)
            EACH_VECTOR(v) y[v] = add(y[v], read_lanes(own.addends + at + v * LANES, lanes));
        if (own.relu) EACH_VECTOR(v) y[v] = rectify(y[v]);
        if (lanes == LANES)
            EACH_VECTOR(v) store(own.to + at + v * LANES, y[v]);
        else
            store_first(own.to + at, y[0], lanes);
    }
}

/* Writes `count` rows of a panel, from the task's row `row` on. */
FUNCTION void run_epilogue(const float *totals, const Rows *rows, size_t first, size_t row,
                           size_t count, const Product *p, size_t panel, const Epilogue *f) {
    const size_t start = panel * NR, columns = least(NR, p->width - start);
    const size_t channels = rows->channels->count, at = row * f->stride;
    const float *outliers = rows->outliers + (first + row) * channels;
    size_t c = 0;
    for (; c + QUAD <= columns; c += QUAD)
        epilogue_vectors(totals + c, outliers, channels, count, p, start + c, f, at + c, 4, LANES);
    for (; c < columns; c += LANES)
        epilogue_vectors(totals + c, outliers, channels, count, p, start + c, f, at + c, 1,
                         least(LANES, columns - c));
}
