/* The integer products. One block of a panel stays in the nearest cache while tiles of rows pass
 * it, and they fetch the next block between them. Part of kernel.h. */

enum {
    STEP_BYTES = STEP * NR,
    STEP_LINES = STEP_BYTES / CACHE_LINE,
    ROW_LEAD = 4 * STEP_BYTES, /* how far ahead a single row fetches */
    MOST_SUMS = MR * VECTORS > ROW_VECTORS ? MR *VECTORS : ROW_VECTORS
};

/* One block of one panel. */
typedef struct {
    const int8_t *weights;
    const int16_t *sums;
    size_t steps;
    bool opening;        /* the first block sets the totals, and the others add to them */
    size_t lines;        /* to prefetch in each step */
    uintptr_t next, end; /* what is left to prefetch; it may lie past the weights */
} Pass;

#ifndef PAIRED
#define pair_up(sums, rows, vectors) ((void)0)
#endif

INLINE void multiply_tile(Pass *pass, const Code *codes, const Range *ranges, float *totals,
                          size_t rows, size_t vectors) {
    for (size_t column = 0; column < NR; column += vectors * LANES) {
        Sum sums[MOST_SUMS];
        UNROLLED for (size_t r = 0; r < rows; r++) EACH_VECTOR(v) {
            const Ints start = BYTE_CODES ? imul(load_shorts(pass->sums + column + v * LANES),
                                                 isplat(ranges[r].offset))
                                          : isplat(0);
            sums[r * vectors + v] = start_sum(start);
        }
        pair_up(sums, rows, vectors);
        const int8_t *weights = pass->weights + column * KR;
        const size_t steps = pass->steps, lines = pass->next < pass->end ? pass->lines : 0;
        uintptr_t next = pass->next;
        size_t step = 0;
#ifdef WHOLE_TILE
        if (rows == MR) {
            next = add_steps(sums, codes, weights, steps, next, lines * CACHE_LINE);
            step = steps;
        }
#endif
        for (; step < steps; step++) {
            for (size_t i = 0; i < lines; i++, next += CACHE_LINE)
                PREFETCH(next);
#ifdef PAIRED
            add_step(sums, rows, vectors, codes + 2 * step * STEP, weights + step * STEP_BYTES);
#else
            add_step(sums, rows, vectors, codes + step * STEP, weights + step * STEP_BYTES);
#endif
        }
        pass->next = next;
        pair_up(sums, rows, vectors);
        const bool opening = pass->opening;
        UNROLLED for (size_t r = 0; r < rows; r++) {
            const Floats scale = splat(ranges[r].scale);
            float *at = totals + r * NR + column;
            Floats parts[MOST_SUMS];
            EACH_VECTOR(v) parts[v] = mul(to_floats(end_sum(sums[r * vectors + v])), scale);
            if (!opening) EACH_VECTOR(v) parts[v] = add(load(at + v * LANES), parts[v]);
            EACH_VECTOR(v) store(at + v * LANES, parts[v]);
        }
    }
}

#define TILE_OF(count)                                                                             \
    case count:                                                                                    \
        if (count <= MR) multiply_tile(pass, codes, ranges, totals, count, VECTORS);               \
        break;

FUNCTION void multiply_rows(Pass *pass, const Code *codes, const Range *ranges, float *totals,
                            size_t rows) {
    switch (rows) {
    case 1: /* which waits on memory, so it reads as much of each line at once as it can */
        multiply_tile(pass, codes, ranges, totals, 1, ROW_VECTORS);
        break;
        TILE_OF(2) TILE_OF(3) TILE_OF(4) TILE_OF(5) TILE_OF(6) TILE_OF(7) TILE_OF(8)
    }
}

/* The fewest lines a step with which the tiles of `count` rows fetch one block between them. */
INLINE size_t lines_a_step(size_t count) {
    const size_t sweeps =
        count == 1 ? NR / (ROW_VECTORS * LANES) : PIECES(count, MR) * (NR / (VECTORS * LANES));
    size_t lines = 1;
    while (lines * sweeps < STEP_LINES)
        lines++;
    return lines;
}

INLINE void prefetch_rows(const float *from, size_t stride, size_t row, size_t count) {
    for (size_t r = row; r < row + count && from; r++)
        UNROLLED for (size_t byte = 0; byte < NR * sizeof *from; byte += CACHE_LINE) {
            PREFETCH((uintptr_t)(from + r * stride) + byte);
        }
}

FUNCTION void multiply(const Rows *rows, size_t first, size_t count, const Product *p, size_t panel,
                       const Epilogue *f) {
    _Alignas(CACHE_LINE) float totals[GROUP * NR];
    const size_t depth = PADDED(p->depth, STEP), blocks = PIECES(depth, BLOCK);
    const size_t lead = count == 1 && ROW_VECTORS * LANES == NR ? ROW_LEAD : BLOCK * NR;
    Pass pass = {.lines = lines_a_step(count)};
    for (size_t block = 0; block < blocks; block++) {
        const bool last = block + 1 == blocks;
        pass.weights = p->tiles + (panel * depth + block * BLOCK) * NR;
        pass.sums = p->sums + (panel * blocks + block) * NR;
        pass.steps = block_length(depth, block) / STEP;
        pass.opening = block == 0;
        pass.next = (uintptr_t)pass.weights + lead;
        pass.end = first ? 0 : pass.next + pass.steps * STEP_BYTES;
        for (size_t row = 0; row < count; row += MR) {
            const size_t tile = least(MR, count - row);
            if (last) prefetch_rows(f->addends, f->stride, row, tile);
            if (last) prefetch_rows(f->to, f->stride, row, tile);
            multiply_rows(&pass, codes_of(rows, block, first + row),
                          rows->ranges + block * rows->capacity + first + row, totals + row * NR,
                          tile);
            if (last) run_epilogue(totals + row * NR, rows, first, row, tile, p, panel, f);
        }
    }
}
