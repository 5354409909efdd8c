#include "attention/schedule.h"

#include <stdlib.h>
#ifdef _MSC_VER
#include <intrin.h>
#endif

/* ONNX Runtime does not tell how many threads it has. So we start many workers, which take work
 * from shared counters; one that comes late finds none and allocates nothing. */
enum {
    MOST_WORKERS = 64,
    WORK_PER_WORKER = 1 << 20, /* multiplications: a few microseconds' worth */
    TILES_WORTH_JOINING = 4,   /* a thread that joins a pass must first pack its own K and V */
    CACHE_LINE = 64
};

typedef int64_t Counter;

static size_t fetch_add(Counter *counter, Counter amount) {
#ifdef _MSC_VER
    return (size_t)_InterlockedExchangeAdd64(counter, amount);
#else
    return (size_t)__atomic_fetch_add(counter, amount, __ATOMIC_RELAXED);
#endif
}

/* A pass is the rows of one kind in one head: the first of them are the sighted ones. */
typedef struct {
    const Problem *problem;
    const AttentionKernel *kernel;
    size_t tiles, blocks, passes;
    size_t view_tiles;    /* 1 where every query has the same bias and mask */
    const Head **viewers; /* [view]: a head that has it */
    Sight *sights;        /* [view][view_tiles] */
    Counter *next_tile;   /* [pass], or [view] while scanning */
    Counter next_pass, starved;
} Job;

typedef struct {
    void *memory;
    Scratch scratch;
    const Head *packed; /* whose K and V the scratch holds */
    RowKind packed_kind;
} Worker;

/* Hands out aligned pieces of an allocation; with no base it only measures. */
typedef struct {
    char *base;
    size_t used;
} Arena;

static void *take(Arena *arena, size_t rows, size_t row_bytes) {
    void *piece = arena->base ? arena->base + arena->used : NULL;
    const size_t end = bounded_product(1, arena->used + bounded_product(rows, row_bytes));
    arena->used = bounded_product(PIECES(end, CACHE_LINE), CACHE_LINE);
    return piece;
}

static Scratch carve(const Job *job, Arena *arena) {
    const Problem *p = job->problem;
    const size_t depth = PADDED(p->depth, WIDEST) * 4, width = PADDED(p->width, WIDEST) * 4;
    const size_t keys = job->blocks * BLOCK;
    const unsigned shift = job->kernel->word_shift;
    Scratch s = {0};
    if (p->few) {
        s.columns = take(arena, p->queries, depth);
        s.sums = take(arena, p->queries, width);
        s.scores = take(arena, keys, p->queries * sizeof(float));
        s.widened = take(arena, p->widen ? ROWS_AT_ONCE : 0, depth + width);
        return s;
    }
    s.live = take(arena, job->blocks, sizeof *s.live);
    s.centre = take(arena, 1, depth);
    s.shrink = take(arena, 1, depth);
    s.grow = take(arena, 1, depth);
    s.q_words = take(arena, TILE, depth >> shift);
    s.columns = take(arena, WIDEST, depth);
    s.sums = take(arena, TILE, width);
    s.k_scales = take(arena, keys, sizeof(float));
    s.k_starts = take(arena, keys, sizeof(int32_t));
    s.k_words = take(arena, keys, depth >> shift);
    s.v_scales = take(arena, job->blocks, width);
    s.v_words = take(arena, keys >> shift, width);
    return s;
}

static bool equip(Job *job, Worker *worker) {
    if (worker->memory) return true;
    Arena arena = {0};
    carve(job, &arena);
    worker->memory = arena.used < SIZE_MAX / 4 ? malloc(arena.used + CACHE_LINE) : NULL;
    if (!worker->memory) {
        fetch_add(&job->starved, 1);
        return false;
    }
    arena =
        (Arena){(char *)worker->memory + ((0 - (uintptr_t)worker->memory) & (CACHE_LINE - 1)), 0};
    worker->scratch = carve(job, &arena);
    return true;
}

static void pack(const Job *job, Worker *worker, const Head *head, RowKind kind) {
    const Head *last = worker->packed;
    if (last && last->k == head->k && last->v == head->v && last->view == head->view &&
        worker->packed_kind == kind)
        return;
    worker->packed = head;
    worker->packed_kind = kind;

    const Sight *sights = job->sights + head->view * job->view_tiles;
    uint64_t any = 0;
    for (size_t block = 0; block < job->blocks; block++) {
        uint64_t live = 0;
        for (size_t tile = 0; tile < job->view_tiles; tile++)
            live |= sights[tile].cells[block].seen[kind];
        any |= worker->scratch.live[block] = live;
    }
    if (any) job->kernel->pack(job->problem, head, &worker->scratch);
}

static void run_pass(Job *job, Worker *worker, size_t pass) {
    const Problem *p = job->problem;
    const RowKind kind = pass < p->head_count ? SIGHTED : BLIND;
    const Head *head = &p->heads[kind == SIGHTED ? pass : pass - p->head_count];
    for (size_t tile; (tile = fetch_add(&job->next_tile[pass], 1)) < job->tiles;) {
        const Sight *sight =
            &job->sights[head->view * job->view_tiles + least(tile, job->view_tiles - 1)];
        if (!sight->rows[kind]) continue;
        if (!equip(job, worker)) return;
        pack(job, worker, head, kind);
        job->kernel->attend_tile(p, head, tile * TILE, sight, kind, &worker->scratch);
    }
}

static void work_on_tiles(void *argument, size_t index) {
    (void)index;
    Job *job = argument;
    Worker worker = {0};
    for (size_t pass; (pass = fetch_add(&job->next_pass, 1)) < job->passes;)
        run_pass(job, &worker, pass);
    for (size_t back = 1; back <= least(job->passes, MOST_WORKERS); back++) {
        const size_t pass = job->passes - back;
        if (fetch_add(&job->next_tile[pass], 0) + TILES_WORTH_JOINING <= job->tiles)
            run_pass(job, &worker, pass);
    }
    free(worker.memory);
}

static void work_on_rows(void *argument, size_t index) {
    (void)index;
    Job *job = argument;
    const Problem *p = job->problem;
    Worker worker = {0};
    for (size_t head;
         (head = fetch_add(&job->next_pass, 1)) < p->head_count && equip(job, &worker);)
        job->kernel->attend_few(p, &p->heads[head], &worker.scratch);
    free(worker.memory);
}

static void work_on_sights(void *argument, size_t index) {
    (void)index;
    Job *job = argument;
    const size_t views = job->problem->view_count;
    for (size_t view = 0; view < views; view++)
        for (size_t tile; (tile = fetch_add(&job->next_tile[view], 1)) < job->view_tiles;)
            job->kernel->scan(job->problem, job->viewers[view], tile * TILE,
                              &job->sights[view * job->view_tiles + tile]);
}

static OrtStatus *spread(Job *job, OrtKernelContext *context, void (*work)(void *, size_t),
                         size_t pieces, size_t work_per_piece) {
    const size_t worth = bounded_product(pieces, work_per_piece) / WORK_PER_WORKER + 1;
    LUT_TRY(lut_parallel_for(context, work, least(least(pieces, worth), MOST_WORKERS), job));
    return job->starved ? lut_error("out of memory for %zu keys", job->problem->keys) : NULL;
}

static OrtStatus *scan(Job *job, OrtKernelContext *context, Cell *cells) {
    const Problem *p = job->problem;
    const size_t sights = p->view_count * job->view_tiles;
    for (size_t head = 0; head < p->head_count; head++)
        job->viewers[p->heads[head].view] = &p->heads[head];
    for (size_t i = 0; i < sights; i++)
        job->sights[i].cells = cells + i * job->blocks;
    const size_t work = job->view_tiles == 1 ? p->keys : bounded_product(p->keys, 16 * TILE);
    LUT_TRY(spread(job, context, work_on_sights, sights, work));

    for (size_t view = 0; view < p->view_count; view++)
        job->next_tile[view] = 0;
    job->passes = p->head_count;
    for (size_t i = 0; i < sights; i++)
        if (job->sights[i].rows[BLIND]) job->passes = ROW_KINDS * p->head_count;
    return NULL;
}

OrtStatus *lut_attention_run(const Problem *p, const AttentionKernel *kernel,
                             OrtKernelContext *context) {
    Job job = {.problem = p,
               .kernel = kernel,
               .tiles = PIECES(p->queries, TILE),
               .blocks = PIECES(p->keys, BLOCK)};
    const size_t tile_work = bounded_product(p->keys, TILE * (p->depth + p->width));
    /* A float row waits on memory, and takes about half as long as a tile. */
    if (p->few) return spread(&job, context, work_on_rows, p->head_count, tile_work / 2);

    job.view_tiles = rows_are_masked_alike(p) ? 1 : job.tiles;
    const size_t sights = p->view_count * job.view_tiles;
    job.viewers = calloc(p->view_count, sizeof *job.viewers);
    job.sights = calloc(sights, sizeof *job.sights);
    job.next_tile = calloc(p->head_count, ROW_KINDS * sizeof *job.next_tile);
    Cell *cells = calloc(sights, job.blocks * sizeof *cells);
    OrtStatus *status = job.viewers && job.sights && job.next_tile && cells
                            ? scan(&job, context, cells)
                            : lut_error("out of memory for the mask of %zu keys", p->keys);
    if (!status) status = spread(&job, context, work_on_tiles, job.passes * job.tiles, tile_work);
    free(cells);
    free(job.next_tile);
    free(job.sights);
    free((void *)job.viewers);
    return status;
}
