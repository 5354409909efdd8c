/* Threads and working memory.
 *
 * Rows go through in slabs whose codes stay in the cache. A slab is quantized, then multiplied, and
 * each stage is spread over the threads: by rows, and then by columns too, so that one row scales.
 */
#include <stdlib.h>

#include "linear/layer.h"

enum {
    GROUP_BITS = 2,
    SLAB = GROUP << GROUP_BITS,
    MANY_SLABS = 32, /* from here on, each thread takes whole slabs */
    /* Less than these is done before another thread could start on it. */
    SHARED_VALUES = 1 << 14,
    SHARED_PRODUCTS = 1 << 20,
    LEAST_SPANS = 4,      /* longer streams are faster, but other threads need work too */
    ROWS_LIKE_MEMORY = 8, /* fetching a weight takes as long as multiplying this many rows by it */
    CACHE_LINE = 64
};

typedef struct {
    const Layer *layer;
    const LinearKernel *kernel;
    OrtKernelContext *context; /* NULL to stay on this thread */
    size_t start, count;
    unsigned group_bits; /* a task's low bits are its group of rows, and the rest its columns */
    unsigned span_bits;
    Rows input, hidden;
} Slab;

static size_t rows_in_group(const Slab *slab, size_t task, size_t *first) {
    *first = (task & ((1u << slab->group_bits) - 1)) * GROUP;
    return *first < slab->count ? least(GROUP, slab->count - *first) : 0;
}

static void read_bundle(void *argument, size_t task) {
    const Slab *slab = argument;
    const size_t first = task * BUNDLE;
    slab->kernel->read_rows(&slab->layer->source, slab->start + first,
                            least(BUNDLE, slab->count - first), &slab->input, first);
}

static bool is_streamed(const Slab *slab) {
    return slab->count == 1 && slab->kernel->multiply_streams;
}

/* From `panel` on, up to `panels` panels, as far as the product has them. */
static void multiply(const Slab *slab, const Rows *rows, size_t first, size_t count,
                     const Product *p, size_t panel, size_t panels, const Epilogue *epilogue) {
    panels = least(panels, PIECES(p->width, NR) - panel);
    for (size_t done = 0, taken = 1; done < panels; done += taken) {
        const Epilogue own = epilogue_from(epilogue, done * NR);
        if (is_streamed(slab)) {
            for (taken = STREAMS; taken > panels - done;)
                taken >>= 1;
            slab->kernel->multiply_streams(rows, p, panel + done, taken, &own);
        } else {
            slab->kernel->multiply(rows, first, count, p, panel + done, &own);
        }
    }
}

/* One block of an MLP's hidden rows, which leaves the stack only as codes. */
static void expand(void *argument, size_t task) {
    const Slab *slab = argument;
    const Settings *s = slab->layer->settings;
    const Product *gate = &slab->layer->products[GATE], *partner = &slab->layer->products[PARTNER];
    size_t first;
    const size_t count = rows_in_group(slab, task, &first), block = task >> slab->group_bits;
    if (!count) return;
    _Alignas(CACHE_LINE) float values[GROUP * BLOCK];
    const size_t panels = BLOCK / NR;
    Epilogue epilogue = {.to = values, .stride = BLOCK};
    if (partner->tiles) {
        multiply(slab, &slab->input, first, count, partner, block * panels, panels, &epilogue);
        epilogue.multipliers = values;
    }
    epilogue.activation = s->activated ? &s->activation : NULL;
    multiply(slab, &slab->input, first, count, gate, block * panels, panels, &epilogue);
    slab->kernel->quantize(values, count, gate->width, block, &slab->hidden, first);
}

/* A span is the panels that one task of `project` takes. */
static size_t spans_of(const Slab *slab, const Product *p) {
    return (PIECES(p->width, NR) + ((size_t)1 << slab->span_bits) - 1) >> slab->span_bits;
}

static void project(void *argument, size_t task) {
    const Slab *slab = argument;
    const Layer *layer = slab->layer;
    const Settings *s = layer->settings;
    size_t first, span = task >> slab->group_bits, output = 0;
    const size_t count = rows_in_group(slab, task, &first);
    if (!count) return;
    const Product *p = &layer->products[s->mlp ? DOWN : 0];
    for (; span >= spans_of(slab, p); p++, output++)
        span -= spans_of(slab, p);

    const size_t panel = span << slab->span_bits,
                 corner = (slab->start + first) * p->width + panel * NR;
    Epilogue epilogue = {.to = layer->outputs[output] + corner, .stride = p->width};
    if (output == 0) {
        epilogue.activation = s->activated && !s->mlp ? &s->activation : NULL;
        epilogue.addends = layer->residual ? layer->residual + corner : NULL;
        epilogue.relu = layer->relu;
    }
    multiply(slab, s->mlp ? &slab->hidden : &slab->input, first, count, p, panel,
             (size_t)1 << slab->span_bits, &epilogue);
}

static OrtStatus *spread(Slab *slab, void (*task)(void *, size_t), size_t tasks, bool worthwhile) {
    if (slab->context && worthwhile) return lut_parallel_for(slab->context, task, tasks, slab);
    for (size_t i = 0; i < tasks; i++)
        task(slab, i);
    return NULL;
}

static OrtStatus *spread_columns(Slab *slab, void (*task)(void *, size_t), size_t pieces,
                                 size_t weights) {
    const size_t work = bounded_product(weights, slab->count + ROWS_LIKE_MEMORY);
    return spread(slab, task, pieces << slab->group_bits, work >= SHARED_PRODUCTS);
}

static OrtStatus *run_slab(Slab *slab) {
    const Layer *layer = slab->layer;
    const Product *products = layer->products;
    slab->group_bits = 0;
    while ((size_t)GROUP << slab->group_bits < slab->count)
        slab->group_bits++;
    LUT_TRY(spread(slab, read_bundle, PIECES(slab->count, BUNDLE),
                   bounded_product(slab->count, layer->source.depth) >= SHARED_VALUES));
    const size_t hidden = products[GATE].width;
    if (layer->settings->mlp)
        LUT_TRY(spread_columns(slab, expand, PIECES(hidden, BLOCK), products[GATE].depth * hidden));
    const size_t last_stage = layer->settings->mlp ? DOWN : 0;
    size_t panels = 0, weights = 0, spans = 0;
    for (size_t i = last_stage; i < PRODUCTS; i++) {
        panels += PIECES(products[i].width, NR);
        weights += products[i].depth * products[i].width;
    }
    slab->span_bits = 0;
    while (is_streamed(slab) && 1 << slab->span_bits < STREAMS &&
           panels >> slab->span_bits >= 2 * LEAST_SPANS)
        slab->span_bits++;
    for (size_t i = last_stage; i < PRODUCTS; i++)
        spans += spans_of(slab, &products[i]);
    return spread_columns(slab, project, spans, weights);
}

/* For rows that know their channels. Gives what to free, or NULL. */
static void *allocate(const Slab *slab, size_t count, size_t depth, Rows *rows) {
    const size_t capacity = PADDED(count, 2),
                 cells = bounded_product(capacity, PIECES(depth, BLOCK));
    const size_t codes = bounded_product(cells, BLOCK * slab->kernel->code_size);
    if (codes > SIZE_MAX / 4) return NULL;
    const size_t ranges = cells * sizeof(Range),
                 outliers = capacity * rows->channels->count * sizeof(float);
    char *memory = malloc(CACHE_LINE + codes + ranges + outliers);
    if (!memory) return NULL;
    char *base = memory + ((0 - (uintptr_t)memory) & (CACHE_LINE - 1));
    rows->capacity = capacity;
    rows->codes = base;
    rows->ranges = (void *)(base + codes);
    rows->outliers = (void *)(base + codes + ranges);
    return memory;
}

static OrtStatus *run_rows(const Layer *layer, size_t start, size_t end,
                           OrtKernelContext *context) {
    const Settings *s = layer->settings;
    Slab slab = {.layer = layer,
                 .kernel = s->kernel,
                 .context = context,
                 .input = {.channels = &s->channels, .rotation = layer->rotation},
                 .hidden = {.channels = &s->hidden_channels, .rotation = layer->hidden_rotation}};
    const size_t most = least(SLAB, end - start);
    void *input = allocate(&slab, most, layer->source.depth, &slab.input);
    void *hidden = s->mlp ? allocate(&slab, most, layer->products[GATE].width, &slab.hidden) : NULL;
    OrtStatus *status = input && (hidden || !s->mlp) ? NULL : lut_error("out of memory");
    for (slab.start = start; slab.start < end && !status; slab.start += slab.count) {
        /* A last slab of a few rows would wait for the weights, so the last two are evened out. */
        const size_t left = end - slab.start;
        slab.count = left <= SLAB ? left : least(SLAB, PIECES(left, 2 * GROUP) * GROUP);
        status = run_slab(&slab);
    }
    free(input);
    free(hidden);
    return status;
}

typedef struct {
    const Layer *layer;
    OrtStatus **failures; /* by slab */
} Slabs;

static void run_own_slab(void *argument, size_t index) {
    const Slabs *slabs = argument;
    const size_t start = index * SLAB;
    slabs->failures[index] =
        run_rows(slabs->layer, start, least(start + SLAB, slabs->layer->rows), NULL);
}

OrtStatus *lut_linear_run(const Layer *layer, OrtKernelContext *context) {
    const size_t count = PIECES(layer->rows, SLAB);
    if (count < MANY_SLABS) return count ? run_rows(layer, 0, layer->rows, context) : NULL;
    Slabs slabs = {layer, calloc(count, sizeof *slabs.failures)};
    if (!slabs.failures) return lut_error("out of memory");
    OrtStatus *status = lut_parallel_for(context, run_own_slab, count, &slabs);
    for (size_t i = 0; i < count; i++) {
        if (!status)
            status = slabs.failures[i];
        else if (slabs.failures[i])
            lut_ort->ReleaseStatus(slabs.failures[i]);
    }
    free(slabs.failures);
    return status;
}
