/* One run of LutGroupQueryAttention: its inputs, checked against each other. */
#ifndef ONNXLUT_GROUP_QUERY_STEP_H
#define ONNXLUT_GROUP_QUERY_STEP_H

#include "attention/problem.h"
#include "common/binding.h"

/* The inputs, in the order of com.microsoft's GroupQueryAttention. */
enum {
    QUERY,
    KEY,
    VALUE,
    PAST_KEY,
    PAST_VALUE,
    LAST_KEYS,
    TOTAL,
    COSINES,
    SINES,
    POSITIONS,
    BIAS,
    SINKS,
    INPUTS
};

typedef struct {
    size_t heads, kv_heads, group;
    size_t window; /* 0 for none */
    bool causal, interleaved;
    bool evicts;  /* the cache keeps its size, and drops keys that have left the window */
    Widen *widen; /* NULL unless the cache is float16 */
} Attributes;

typedef struct {
    const Attributes *attributes;
    size_t batch, queries, head_size;
    size_t new_keys; /* `queries`, or 0 where another node has put them in the past already */
    size_t past_rows, present_rows;
    bool first;                    /* a first prompt has no past, and may be padded on the right */
    const float *q, *fresh[2];     /* the new keys and values */
    size_t q_stride, fresh_stride; /* from token to token */
    const char *past[2];
    const int32_t *last_keys;
    const float *cosines, *sines; /* NULL without rotary */
    size_t pairs;                 /* of channels that rotate */
    const int64_t *positions;
    const float *bias, *sinks;
    size_t bias_batch, bias_head, bias_row; /* strides */
} Step;

/* One entry of the batch. Keys are counted from the start of its text. */
typedef struct {
    size_t index;
    size_t length;                    /* with the new keys, and without padding */
    size_t first_query;               /* the key that it stands at */
    size_t first_seen;                /* by any query */
    size_t kept;                      /* keys before this one come from the past */
    size_t past_start, present_start; /* the key in row 0 of each cache */
} Sequence;

/* After this, nothing that a length or a position points at lies outside its tensor. */
OrtStatus *lut_group_query_step(const Attributes *attributes, const LutTensor inputs[INPUTS],
                                Step *step);

Sequence lut_group_query_sequence(const Step *step, size_t index);

/* A token's row in the rotary tables. */
static inline size_t position_of(const Step *step, const Sequence *sequence, size_t token) {
    if (!step->positions) return sequence->first_query + token;
    return step->first ? (size_t)step->positions[0] + token
                       : (size_t)step->positions[sequence->index * step->queries + token];
}

#endif
