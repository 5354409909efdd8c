/* One run of the op, as the kernels see it. Nothing here knows of ONNX Runtime. */
#ifndef ONNXLUT_ATTENTION_PROBLEM_H
#define ONNXLUT_ATTENTION_PROBLEM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "common/sizes.h"

enum {
    BLOCK = 64,        /* keys that share a shift of their weights and the scales of their values */
    TILE = 32,         /* queries that are scheduled, and skipped, together */
    WIDEST = 16,       /* lanes in the widest vector; buffers are padded to it */
    ROWS_AT_ONCE = 32, /* of V, in the float path; no fewer than WIDEST */
    FEW_QUERIES = 8,   /* up to this many take the float path, unless the node says otherwise */
    MOST_FEW_QUERIES = 16, /* more would repay quantizing K and V */
    MAX_HEAD_SIZE = 65536  /* keeps a dot product within int32 */
};

/* Scores are kept in sixteenths of an octave: 16 / ln 2 to each unit of the model's. */
#define SCORE_STEP 23.083120654223414f

typedef struct {
    uint8_t mantissa[16], reciprocal[32];
    float gain; /* the scale attribute times SCORE_STEP */
    float fill;
    float cap; /* scores become cap * tanh(score / cap), in their own unit; 0 for none */
} Settings;

/* In elements; 0 along an axis that is broadcast. */
typedef struct {
    size_t row, column;
} Strides;

typedef struct {
    const float *q, *k, *v, *bias;   /* bias and mask may be NULL */
    const uint16_t *half_k, *half_v; /* in place of k and v, where the problem has `widen` */
    const uint8_t *mask;
    const float *sink; /* NULL, or one more logit in each row, which has no value */
    float *y;
    size_t view; /* heads with the same bias and mask have the same number here */
} Head;

/* Query i stands at key `first + i`. It sees no later key, and only `window` keys if that is not 0.
 */
typedef struct {
    bool causal; /* if not, every query sees every key */
    size_t first, window;
} Band;

typedef void Widen(const uint16_t *from, float *to, size_t count);

/* A row is a query in q, y, bias and mask, and a key in k and v. Only `depth` may be 0. */
typedef struct {
    const Settings *settings;
    size_t queries, keys, depth, width; /* Lq, Lk, D, Dv */
    Strides q, k, v, bias, mask, y;
    bool few;           /* whether the queries take the float path */
    size_t sink_stride; /* from query to query; 0 unless they are few */
    Band band;
    Widen *widen; /* for few queries only, whose K and V may be dense float16 */
    size_t head_count, view_count;
    const Head *heads;
} Problem;

/* A row is blind if a finite value masks it everywhere. It then sees keys that the other rows must
 * not be touched by, so each kind of row has a pass of its own over K and V. */
typedef enum { SIGHTED, BLIND, ROW_KINDS } RowKind;

/* What one tile of queries sees of one block of keys, a bit for each key. */
typedef struct {
    uint64_t seen[ROW_KINDS]; /* by any row of that kind */
    uint64_t touched;         /* biased, filled or hidden in any row */
} Cell;

/* What the bias and mask leave visible to one tile of queries. */
typedef struct {
    float floor[TILE];        /* a key whose bias or fill is below its row's floor is hidden */
    uint32_t rows[ROW_KINDS]; /* a bit for each query */
    Cell *cells;              /* by block */
} Sight;

/* One thread's memory. A word holds as many integers as the kernel multiplies in one lane. */
typedef struct {
    uint64_t *live;                /* [block]: the keys that any query of this pass sees */
    float *centre, *shrink, *grow; /* [depth]: k' = (k - centre) * shrink, q' = q * grow */
    int32_t *k_words;              /* [block][depth word][BLOCK] */
    float *k_scales;               /* [key] */
    int32_t *k_starts;             /* [key]: cancels the offset of unsigned queries */
    int32_t *v_words;              /* [block][key word][width] */
    float *v_scales;               /* [block][width] */
    int32_t *q_words;              /* [depth word][query] */
    float *columns;                /* [depth][lane]: rows on their way to being quantized */
    float *sums;                   /* [width][query], or [query][width] for few queries */
    float *scores;                 /* [query][key]: for few queries only */
    float *widened;                /* [ROWS_AT_ONCE][depth or width] */
} Scratch;

/* The keys from `begin` up to `end`. */
typedef struct {
    size_t begin, end;
} Span;

static inline Span span_of(const Problem *p, size_t query) {
    if (!p->band.causal) return (Span){0, p->keys};
    const size_t reach = p->band.first + query + 1, end = least(reach, p->keys);
    return (Span){p->band.window ? least(reach - least(reach, p->band.window), end) : 0, end};
}

static inline bool rows_are_masked_alike(const Problem *p) {
    return !p->bias.row && !p->mask.row && !p->band.causal;
}

#endif
