/* The products of a lone row, as in a decoding step. Part of kernel.h.
 *
 * They wait on memory, which one core reads faster as several long streams than as one. So the
 * streams take turns, a word at a time, and their sums stay in the nearest cache. A stream is a
 * whole panel, or a half or a quarter of one where there are too few. Prefetching gains nothing. */

enum {
    PANEL_VECTORS = NR / LANES,
    BLOCK_WORDS = BLOCK / KR,
    WORD_BYTES = KR * NR,
    SECTION = 16 /* blocks whose sums are held at once */
};

_Static_assert(STEP / KR % STREAMS == 0, "the streams share any padded depth evenly");

typedef Ints SectionSums[SECTION][PANEL_VECTORS];

/* `words` of each of `panels` panels, which lie `stride` bytes apart. */
INLINE void add_streams(SectionSums *sums, const Rows *rows, const Code *codes,
                        const int8_t *weights, size_t stride, size_t words, size_t panels) {
    const size_t parts = STREAMS / panels, length = words / parts, capacity = rows->capacity;
    for (size_t i = 0; i < length; i++) {
        UNROLLED for (size_t stream = 0; stream < STREAMS; stream++) {
            const size_t panel = stream / parts, word = stream % parts * length + i;
            const size_t block = word / BLOCK_WORDS;
            const int8_t *from = weights + panel * stride + word * WORD_BYTES;
            int32_t four;
            memcpy(&four, codes + block * capacity * BLOCK + word % BLOCK_WORDS * KR, sizeof four);
            Ints *own = sums[panel][block];
            UNROLLED for (size_t v = 0; v < PANEL_VECTORS; v++) {
                own[v] = dot_stored(own[v], isplat(four), iload(from + v * LANES * KR));
            }
        }
    }
}

/* Adds the blocks from `start` on to totals[panel][NR], except that block 0 sets them. */
FUNCTION void multiply_section(const Rows *rows, const Product *p, size_t panel, size_t panels,
                               size_t start, float *totals) {
    const size_t depth = PADDED(p->depth, STEP), vectors = PANEL_VECTORS;
    const size_t length = least(SECTION * BLOCK, depth - start * BLOCK),
                 blocks = PIECES(length, BLOCK);
    const Range *ranges = rows->ranges + start * rows->capacity;
    SectionSums sums[STREAMS];
    for (size_t i = 0; i < panels; i++)
        for (size_t block = 0; block < blocks; block++) {
            const int16_t *columns =
                p->sums + ((panel + i) * PIECES(depth, BLOCK) + start + block) * NR;
            const Ints offset = isplat(ranges[block * rows->capacity].offset);
            EACH_VECTOR(v) sums[i][block][v] = imul(load_shorts(columns + v * LANES), offset);
        }
    const Code *codes = codes_of(rows, start, 0);
    const int8_t *weights = p->tiles + (panel * depth + start * BLOCK) * NR;
    if (panels == 1) add_streams(sums, rows, codes, weights, depth * NR, length / KR, 1);
    if (panels == 2) add_streams(sums, rows, codes, weights, depth * NR, length / KR, 2);
    if (panels == 4) add_streams(sums, rows, codes, weights, depth * NR, length / KR, 4);
    for (size_t i = 0; i < panels; i++)
        for (size_t block = 0; block < blocks; block++) {
            const Floats scale = splat(ranges[block * rows->capacity].scale);
            EACH_VECTOR(v) {
                float *at = totals + i * NR + v * LANES;
                const Floats part = mul(to_floats(sums[i][block][v]), scale);
                store(at, start + block ? add(load(at), part) : part);
            }
        }
}

FUNCTION void multiply_streams(const Rows *rows, const Product *p, size_t panel, size_t panels,
                               const Epilogue *f) {
    _Alignas(CACHE_LINE) float totals[STREAMS * NR];
    for (size_t block = 0; block < PIECES(p->depth, BLOCK); block += SECTION)
        multiply_section(rows, p, panel, panels, block, totals);
    for (size_t i = 0; i < panels; i++) {
        const Epilogue own = epilogue_from(f, i * NR);
        run_epilogue(totals + i * NR, rows, 0, 0, 1, p, panel + i, &own);
    }
}
