#include "group_query/cache.h"

#include <stdlib.h>

#include "group_query/halves.h"
#include "group_query/rotary.h"

enum { TOKENS_PER_TASK = 64, BYTES_WORTH_THREADS = 1 << 17 };

/* A part is the keys (even) or the values (odd) of one head. */
typedef struct {
    const Step *step;
    const Sequence *sequence;
    const Outputs *outputs;
    size_t row_bytes;
    /* Floats of the keys from `stage_start` on: the new ones on their way to float16, or all
     * that attention sees where it cannot read the cache. [part][staged_rows][head size], or NULL.
     */
    float *stage;
    size_t stage_start, staged_rows;
} Job;

static size_t head_index(const Job *job, size_t part) {
    return job->sequence->index * job->step->attributes->kv_heads + part / 2;
}

static const char *past_row(const Job *job, size_t part, size_t key) {
    const Step *step = job->step;
    const bool shared = step->past[part % 2] == job->outputs->present[part % 2];
    const size_t rows = shared ? step->present_rows : step->past_rows;
    const size_t row = head_index(job, part) * rows + (key - job->sequence->past_start);
    return step->past[part % 2] + row * job->row_bytes;
}

/* NULL if there is no such cache, or the key has left it. */
static char *present_row(const Job *job, size_t part, size_t key) {
    char *present = job->outputs->present[part % 2];
    const size_t start = job->sequence->present_start;
    if (!present || key < start) return NULL;
    return present +
           (head_index(job, part) * job->step->present_rows + (key - start)) * job->row_bytes;
}

static float *staged_row(const Job *job, size_t part, size_t key) {
    const size_t row = part * job->staged_rows + (key - job->stage_start);
    return job->stage + row * job->step->head_size;
}

/* A buffer that is both past and present is touched only when it evicts. */
static void carry_past(void *argument, size_t part) {
    const Job *job = argument;
    const Step *step = job->step;
    const Sequence *s = job->sequence;
    if (job->stage && s->kept > job->stage_start) {
        const void *from = past_row(job, part, s->first_seen);
        float *to = staged_row(job, part, s->first_seen);
        const size_t count = (s->kept - s->first_seen) * step->head_size;
        if (step->attributes->widen)
            step->attributes->widen(from, to, count);
        else
            memcpy(to, from, count * sizeof *to);
    }
    char *present = present_row(job, part, s->present_start);
    if (!present) return;
    if (s->kept > s->present_start && past_row(job, part, s->present_start) != present)
        memmove(present, past_row(job, part, s->present_start),
                (s->kept - s->present_start) * job->row_bytes);
    const size_t filled = s->kept + step->new_keys - s->present_start;
    if (step->past[part % 2] != job->outputs->present[part % 2])
        memset(present + filled * job->row_bytes, 0,
               (step->present_rows - filled) * job->row_bytes);
}

static void append(const Job *job, size_t part, size_t token) {
    const Step *step = job->step;
    const Sequence *s = job->sequence;
    const size_t size = step->head_size, at = s->index * step->new_keys + token;
    const float *from = step->fresh[part % 2] + at * step->fresh_stride + part / 2 * size;
    void *present = present_row(job, part, s->kept + token);
    float *to = job->stage ? staged_row(job, part, s->kept + token) : present;
    if (part % 2)
        memcpy(to, from, size * sizeof *to);
    else
        rotate(step, position_of(step, s, token), from, to);
    if (step->attributes->widen)
        lut_narrow(to, present, size);
    else if (job->stage && present)
        memcpy(present, to, job->row_bytes);
}

/* Rotated queries wait in the output: attention reads each before it writes that row. */
static void take_tokens(void *argument, size_t task) {
    const Job *job = argument;
    const Step *step = job->step;
    const size_t heads = step->attributes->heads, size = step->head_size;
    const size_t end = least((task + 1) * TOKENS_PER_TASK, step->queries);
    for (size_t token = task * TOKENS_PER_TASK; token < end; token++) {
        const size_t at = job->sequence->index * step->queries + token;
        for (size_t head = 0; step->pairs && head < heads; head++)
            rotate(step, position_of(step, job->sequence, token),
                   step->q + at * step->q_stride + head * size,
                   job->outputs->y + (at * heads + head) * size);
        for (size_t part = 0; step->new_keys && part < 2 * step->attributes->kv_heads; part++)
            append(job, part, token);
    }
}

static Operands operands_of(const Job *job, bool in_place) {
    const Step *step = job->step;
    const size_t first = job->sequence->first_seen, size = step->head_size;
    Operands result = {.stage = job->stage, .halves = in_place && step->attributes->widen};
    result.q_stride = step->pairs ? step->attributes->heads * size : step->q_stride;
    result.q = (step->pairs ? job->outputs->y : step->q) +
               job->sequence->index * step->queries * result.q_stride;
    for (size_t part = 0; part < 2; part++)
        result.rows[part] = !in_place        ? (const char *)staged_row(job, part, first)
                            : step->new_keys ? present_row(job, part, first)
                                             : past_row(job, part, first);
    result.head_bytes = in_place ? step->present_rows * job->row_bytes
                                 : 2 * job->staged_rows * size * sizeof(float);
    return result;
}

OrtStatus *lut_group_query_update(const Step *step, const Sequence *sequence,
                                  const Outputs *outputs, OrtKernelContext *context,
                                  Operands *operands) {
    const bool halves = step->attributes->widen,
               cached = outputs->present[0] && outputs->present[1];
    const bool in_place = (cached || !step->new_keys) &&
                          sequence->first_seen >= sequence->present_start &&
                          (!halves || step->queries <= FEW_QUERIES);
    const size_t parts = 2 * step->attributes->kv_heads;
    Job job = {step, sequence, outputs, .row_bytes = step->head_size * (halves ? 2 : 4),
               .stage_start = in_place ? sequence->kept : sequence->first_seen};
    job.staged_rows = sequence->kept + step->new_keys - job.stage_start;
    if (job.staged_rows && (halves || !in_place)) {
        job.stage =
            malloc(bounded_product(parts * job.staged_rows, step->head_size * sizeof(float)));
        if (!job.stage) return lut_error("out of memory for %zu keys", job.staged_rows);
    }
    *operands = operands_of(&job, in_place);

    const bool copies = !in_place || (cached && step->past[0] != outputs->present[0]);
    if (copies && parts * sequence->length * job.row_bytes >= BYTES_WORTH_THREADS)
        LUT_TRY(lut_parallel_for(context, carry_past, parts, &job));
    else
        for (size_t part = 0; part < parts; part++)
            carry_past(&job, part);
    return lut_parallel_for(context, take_tokens, PIECES(step->queries, TOKENS_PER_TASK), &job);
}
