#include "group_query/step.h"

static size_t size(const LutTensor *tensor, size_t axis) {
    return (size_t)tensor->dims[axis];
}

static bool has_shape(const LutTensor *tensor, size_t rank, const size_t *dims) {
    bool same = tensor->present && tensor->rank == rank;
    for (size_t axis = 0; same && axis < rank; axis++)
        same = size(tensor, axis) == dims[axis];
    return same;
}

static OrtStatus *read_projections(const LutTensor *in, Step *s) {
    const Attributes *a = s->attributes;
    const bool packed = !in[KEY].present && !in[VALUE].present;
    if (in[QUERY].rank != 3) return lut_error("query has rank %zu; it needs 3", in[QUERY].rank);
    s->batch = size(&in[QUERY], 0);
    s->new_keys = s->queries = size(&in[QUERY], 1);
    s->fresh_stride = s->q_stride = size(&in[QUERY], 2);
    const size_t heads = a->heads + (packed ? 2 * a->kv_heads : 0);
    s->head_size = lut_quotient(s->q_stride, heads);
    if (!s->head_size || s->head_size > MAX_HEAD_SIZE || s->head_size * heads != s->q_stride)
        return lut_error("query's %zu channels are not %zu heads of size 1 to %d", s->q_stride,
                         heads, MAX_HEAD_SIZE);
    if (!in[QUERY].count) return lut_error("query has no tokens");
    s->q = in[QUERY].data;
    if (packed) {
        s->fresh[0] = s->q + a->heads * s->head_size;
        s->fresh[1] = s->fresh[0] + a->kv_heads * s->head_size;
        return NULL;
    }
    if (!in[KEY].count) s->new_keys = 0;
    s->fresh_stride = a->kv_heads * s->head_size;
    const size_t dims[] = {s->batch, s->new_keys, s->fresh_stride};
    if (!has_shape(&in[KEY], 3, dims) || !has_shape(&in[VALUE], 3, dims))
        return lut_error("key and value need the shape [%zu, %zu, %zu]", dims[0], dims[1], dims[2]);
    s->fresh[0] = in[KEY].data;
    s->fresh[1] = in[VALUE].data;
    return NULL;
}

static OrtStatus *read_past(const LutTensor *in, Step *s) {
    const Attributes *a = s->attributes;
    if (in[PAST_KEY].present || in[PAST_VALUE].present) {
        s->past_rows = in[PAST_KEY].rank == 4 ? size(&in[PAST_KEY], 2) : 0;
        const size_t dims[] = {s->batch, a->kv_heads, s->past_rows, s->head_size};
        if (!has_shape(&in[PAST_KEY], 4, dims) || !has_shape(&in[PAST_VALUE], 4, dims))
            return lut_error("past_key and past_value need one shape, [%zu, %zu, rows, %zu]",
                             dims[0], dims[1], dims[3]);
        s->past[0] = in[PAST_KEY].data;
        s->past[1] = in[PAST_VALUE].data;
    }
    if (a->evicts && (s->past_rows < a->window || !s->new_keys))
        return lut_error("a sliding cache needs new keys, and room for its window of %zu",
                         a->window);
    return NULL;
}

static OrtStatus *read_lengths(const LutTensor *in, Step *s, size_t *total) {
    if (in[TOTAL].count != 1 || in[LAST_KEYS].count != s->batch)
        return lut_error("total_sequence_length needs 1 element, and seqlens_k %zu", s->batch);
    const bool evicts = s->attributes->evicts;
    const int32_t given = *(const int32_t *)in[TOTAL].data;
    *total = (size_t)given;
    if (given < 0 || *total < s->queries || (!evicts && *total > s->past_rows + s->new_keys))
        return lut_error(
            "total_sequence_length is %ld, with %zu queries, %zu new keys and %zu past rows",
            (long)given, s->queries, s->new_keys, s->past_rows);
    s->first = *total == s->queries;
    s->present_rows = evicts || s->past_rows > *total ? s->past_rows : *total;
    s->last_keys = in[LAST_KEYS].data;
    const size_t lowest = s->first && !evicts ? 0 : s->queries - 1;
    for (size_t i = 0; i < s->batch; i++) {
        const int32_t last = s->last_keys[i];
        if (last < 0 || (size_t)last < lowest || (size_t)last >= *total)
            return lut_error("seqlens_k[%zu] is %ld; it must be from %zu to %zu", i, (long)last,
                             lowest, *total - 1);
    }
    return NULL;
}

static OrtStatus *read_rotary(const LutTensor *in, Step *s, size_t total) {
    if (!in[COSINES].present && !in[SINES].present) return NULL;
    if (in[COSINES].rank != 2 || in[SINES].rank != 2 || in[COSINES].dims[1] != in[SINES].dims[1] ||
        !in[COSINES].count || size(&in[COSINES], 1) > s->head_size / 2)
        return lut_error("cos_cache and sin_cache need the shape [positions, 1 to %zu]",
                         s->head_size / 2);
    s->cosines = in[COSINES].data;
    s->sines = in[SINES].data;
    s->pairs = size(&in[COSINES], 1);
    const size_t rows = least(size(&in[COSINES], 0), size(&in[SINES], 0));
    if (!in[POSITIONS].present)
        return total > rows ? lut_error("%zu tokens exceed the %zu rotary positions", total, rows)
                            : NULL;

    const size_t count = s->first ? 1 : s->batch * s->queries, run = s->first ? s->queries : 1;
    if (in[POSITIONS].count < count) return lut_error("position_ids needs %zu elements", count);
    s->positions = in[POSITIONS].data;
    for (size_t i = 0; i < count; i++)
        if (s->positions[i] < 0 || (uint64_t)s->positions[i] + run > rows)
            return lut_error(
                "position_ids holds %lld, which leads outside the %zu rotary positions",
                (long long)s->positions[i], rows);
    return NULL;
}

static OrtStatus *read_logits(const LutTensor *in, Step *s, size_t total) {
    const size_t heads = s->attributes->heads;
    if (in[SINKS].present && in[SINKS].count != heads)
        return lut_error("head_sink needs %zu elements", heads);
    s->sinks = in[SINKS].data;
    const LutTensor *bias = &in[BIAS];
    if (!bias->present) return NULL;
    const bool by_batch = bias->rank == 4 && bias->dims[0] != 1;
    const bool by_head = bias->rank == 4 && bias->dims[1] != 1;
    const size_t dims[] = {by_batch ? s->batch : 1, by_head ? heads : 1, s->queries, total};
    if (!has_shape(bias, 4, dims))
        return lut_error("attention_bias needs the shape [%zu or 1, %zu or 1, %zu, %zu]", s->batch,
                         heads, s->queries, total);
    s->bias = bias->data;
    s->bias_row = total;
    s->bias_head = by_head ? s->queries * total : 0;
    s->bias_batch = by_batch ? dims[1] * s->queries * total : 0;
    return NULL;
}

OrtStatus *lut_group_query_step(const Attributes *attributes, const LutTensor inputs[INPUTS],
                                Step *step) {
    size_t total = 0;
    *step = (Step){.attributes = attributes};
    LUT_TRY(read_projections(inputs, step));
    LUT_TRY(read_past(inputs, step));
    LUT_TRY(read_lengths(inputs, step, &total));
    LUT_TRY(read_rotary(inputs, step, total));
    return read_logits(inputs, step, total);
}

/* A full sliding cache drops as many keys at once as it can spare. */
static size_t evicted(const Step *step, size_t length) {
    if (!step->attributes->evicts || length <= step->past_rows) return 0;
    const size_t at_once = step->past_rows - step->attributes->window + 1;
    return (lut_quotient(length - step->past_rows - 1, at_once) + 1) * at_once;
}

Sequence lut_group_query_sequence(const Step *step, size_t index) {
    const size_t length = (size_t)step->last_keys[index] + 1, window = step->attributes->window;
    const size_t first_query = step->first ? 0 : length - step->queries;
    return (Sequence){.index = index,
                      .length = length,
                      .first_query = first_query,
                      .first_seen = window && first_query >= window ? first_query + 1 - window : 0,
                      .kept = step->new_keys ? first_query : length,
                      .past_start = evicted(step, first_query),
                      .present_start = evicted(step, length)};
}
