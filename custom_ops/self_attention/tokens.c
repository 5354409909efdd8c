#include "self_attention/tokens.h"

#include <string.h>

enum {
    TOKENS_PER_TASK = 32,
    FLOATS_WORTH_THREADS = 1 << 15,
    CHUNK = 8 /* compilers vectorize a loop of a fixed length for any target */
};

static size_t size(const LutTensor *tensor, size_t axis) {
    return (size_t)tensor->dims[axis];
}

static OrtStatus *read_operand(const LutTensor *in, int which, Tokens *t) {
    const char name = "QKV"[which];
    if (in->rank < 3 || size(in, 0) != t->batch || size(in, 1) != t->count)
        return lut_error("%c needs the shape [batch, tokens, ...], with Q's batch and tokens",
                         name);
    size_t width = 1;
    for (size_t axis = 2; axis < in->rank; axis++)
        width = bounded_product(width, size(in, axis));
    const Heads *heads = &t->geometry->heads[which];
    const size_t last = bounded_product(heads->count - 1, heads->stride);
    if (last + heads->start + t->geometry->head_size > width)
        return lut_error("the heads of %c lie outside its %zu channels", name, width);
    t->fresh[which] = in->data;
    t->widths[which] = width;
    return NULL;
}

/* As in ONNX Runtime's Concat, a past of no rows may have any other sizes. */
static OrtStatus *read_past(const LutTensor *in, int which, Tokens *t) {
    const Geometry *g = t->geometry;
    const size_t dims[] = {t->batch, g->heads[which].count, t->past_rows, g->head_size};
    bool fits = in->rank == 4 && size(in, 2) == t->past_rows;
    for (size_t axis = 0; axis < 4 && t->past_rows; axis++)
        fits = fits && size(in, axis) == dims[axis];
    t->past[which] = in->data;
    return fits ? NULL
                : lut_error("past_key and past_value need one shape, [%zu, %zu, rows, %zu]",
                            dims[0], dims[1], dims[3]);
}

static OrtStatus *read_angles(const LutTensor *in, const Tokens *t, Angles *angles) {
    const size_t dims[] = {t->batch, 1, t->count, 2 * t->geometry->pairs};
    size_t strides[4], stride = 1;
    for (size_t axis = 4; axis-- > 0; stride *= size(in, axis)) {
        if (in->rank != 4 || (size(in, axis) != 1 && size(in, axis) != dims[axis]))
            return lut_error("cos and sin need 4 axes that broadcast to [%zu, 1, %zu, %zu]",
                             dims[0], dims[2], dims[3]);
        strides[axis] = size(in, axis) == 1 ? 0 : stride;
    }
    *angles = (Angles){in->data, strides[0], strides[2], strides[3]};
    return NULL;
}

OrtStatus *lut_tokens_read(const Geometry *geometry, const LutTensor in[ALL_INPUTS], Tokens *t) {
    if (in[Q].rank < 3) return lut_error("Q has rank %zu; it needs at least 3", in[Q].rank);
    *t = (Tokens){.geometry = geometry, .batch = size(&in[Q], 0), .count = size(&in[Q], 1)};
    for (int which = Q; which < OPERANDS; which++)
        LUT_TRY(read_operand(&in[which], which, t));
    if (in[PAST_KEY].present || in[PAST_VALUE].present) {
        t->past_rows = in[PAST_KEY].rank == 4 ? size(&in[PAST_KEY], 2) : 0;
        LUT_TRY(read_past(&in[PAST_KEY], K, t));
        LUT_TRY(read_past(&in[PAST_VALUE], V, t));
    }
    if (!geometry->pairs) return NULL;
    LUT_TRY(read_angles(&in[COSINES], t, &t->cosines));
    return read_angles(&in[SINES], t, &t->sines);
}

/* `count` pairs that start `step` channels apart, each with its second channel `gap` further on. */
LUT_INLINE void rotate_pairs(const float *restrict x, const float *restrict cosines,
                             size_t cosine_stride, const float *restrict sines, size_t sine_stride,
                             float *restrict firsts, float *restrict seconds, size_t step,
                             size_t gap, size_t count) {
    for (size_t i = 0; i < count; i++) {
        const size_t a = i * step, b = a + gap;
        firsts[a] = x[a] * cosines[a * cosine_stride] - x[b] * sines[a * sine_stride];
        seconds[a] = x[b] * cosines[b * cosine_stride] + x[a] * sines[b * sine_stride];
    }
}

static void rotate(const Tokens *t, size_t sequence, size_t token, const float *from, float *to) {
    const Angles *c = &t->cosines, *s = &t->sines;
    const float *cosines = c->data + sequence * c->batch + token * c->token;
    const float *sines = s->data + sequence * s->batch + token * s->token;
    const size_t pairs = t->geometry->pairs;
    if (t->geometry->interleaved) {
        rotate_pairs(from, cosines, c->channel, sines, s->channel, to, to + 1, 2, 1, pairs);
        return;
    }
    size_t i = 0;
    for (; c->channel && s->channel && i + CHUNK <= pairs; i += CHUNK)
        rotate_pairs(from + i, cosines + i, 1, sines + i, 1, to + i, to + pairs + i, 1, pairs,
                     CHUNK);
    rotate_pairs(from + i, cosines + i, c->channel, sines + i, s->channel, to + i, to + pairs + i,
                 1, pairs, pairs - i);
}

static void take_token(const Tokens *t, int which, size_t sequence, size_t token) {
    const Geometry *g = t->geometry;
    const Heads *heads = &g->heads[which];
    const size_t at = sequence * t->count + token, rows = t->past_rows + t->count;
    const size_t turned = which == V ? 0 : 2 * g->pairs;
    for (size_t head = 0; head < heads->count; head++) {
        const float *from =
            t->fresh[which] + at * t->widths[which] + heads->start + head * heads->stride;
        const size_t row = which == Q
                               ? at * heads->count + head
                               : (sequence * heads->count + head) * rows + t->past_rows + token;
        float *to = t->arranged[which] + row * g->head_size;
        if (turned) rotate(t, sequence, token, from, to);
        if (turned < g->head_size)
            memcpy(to + turned, from + turned, (g->head_size - turned) * sizeof *to);
    }
}

static void take_tokens(void *argument, size_t task) {
    const Tokens *t = argument;
    const size_t first = task * TOKENS_PER_TASK;
    const size_t end = least(first + TOKENS_PER_TASK, t->batch * t->count);
    size_t sequence = lut_quotient(first, t->count), token = first - sequence * t->count;
    for (size_t at = first; at < end; at++) {
        for (int which = Q; which < OPERANDS; which++)
            take_token(t, which, sequence, token);
        if (++token == t->count) sequence++, token = 0;
    }
}

/* A part is the keys (even) or the values (odd) of one head of one sequence. */
static void carry_past(void *argument, size_t part) {
    const Tokens *t = argument;
    const size_t which = K + part % 2, head_size = t->geometry->head_size;
    memcpy(t->arranged[which] + part / 2 * (t->past_rows + t->count) * head_size,
           t->past[which] + part / 2 * t->past_rows * head_size,
           t->past_rows * head_size * sizeof(float));
}

OrtStatus *lut_tokens_arrange(Tokens *t, OrtKernelContext *context) {
    const size_t parts = t->past_rows ? 2 * t->batch * t->geometry->heads[K].count : 0;
    if (parts * t->past_rows * t->geometry->head_size >= FLOATS_WORTH_THREADS)
        LUT_TRY(lut_parallel_for(context, carry_past, parts, t));
    else
        for (size_t part = 0; part < parts; part++)
            carry_past(t, part);
    return lut_parallel_for(context, take_tokens, PIECES(t->batch * t->count, TOKENS_PER_TASK), t);
}
