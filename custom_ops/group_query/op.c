/* ai.onnxlut::LutGroupQueryAttention: a cache and rotary embeddings around LutAttention's kernels.
 */
#include <stdlib.h>

#include "attention/schedule.h"
#include "attention/settings.h"
#include "group_query/cache.h"
#include "group_query/halves.h"

enum { MAX_HEADS = 65536 };

typedef struct {
    Settings settings; /* a gain of 0 is to be worked out from the head size */
    Attributes attributes;
    size_t stack; /* in a single step, this many heads of a group read their cache together */
    const AttentionKernel *kernel;
} GroupQuery;

static OrtStatus *read_heads(const OrtKernelInfo *info, Attributes *a) {
    int64_t heads, kv_heads;
    LUT_TRY(lut_read_int(info, "num_heads", &heads));
    LUT_TRY(lut_read_int(info, "kv_num_heads", &kv_heads));
    if (kv_heads < 1 || heads < kv_heads || heads > MAX_HEADS)
        return lut_error("the heads must satisfy 1 <= kv_num_heads <= num_heads <= %d", MAX_HEADS);
    a->heads = (size_t)heads;
    a->kv_heads = (size_t)kv_heads;
    a->group = lut_quotient(a->heads, a->kv_heads);
    return a->group * a->kv_heads == a->heads
               ? NULL
               : lut_error("num_heads is not a multiple of kv_num_heads");
}

static OrtStatus *create(void *state, const OrtKernelInfo *info, LutIsa isa) {
    GroupQuery *self = state;
    Attributes *a = &self->attributes;
    self->kernel = lut_attention_kernel(isa);
    LUT_TRY(lut_attention_settings(info, &self->settings));
    LUT_TRY(read_heads(info, a));
    self->stack = least(a->group, FEW_QUERIES);
    while (lut_remainder(a->group, self->stack))
        self->stack--;

    const float cap = lut_float_or(info, "softcap", 0.0f);
    if (!(cap == 0.0f || (cap >= 0x1p-32f && cap <= 0x1p32f)))
        return lut_error("softcap is %g; it must be 0, or from 2^-32 to 2^32", (double)cap);
    self->settings.cap = cap * SCORE_STEP;
    a->causal = lut_int_or(info, "causal", 1) != 0;
    a->interleaved = lut_int_or(info, "rotary_interleaved", 0) != 0;
    a->evicts = lut_int_or(info, "sliding_window_cache", 0) != 0;
    const int64_t window = lut_int_or(info, "local_window_size", -1);
    if (window == -1 ? a->evicts : window < 1 || window > INT32_MAX || !a->causal)
        return lut_error("local_window_size is %lld; a window is positive and causal, and a "
                         "sliding cache needs one",
                         (long long)window);
    a->window = window > 0 ? (size_t)window : 0;
    return NULL;
}

static OrtStatus *create_half(void *state, const OrtKernelInfo *info, LutIsa isa) {
    ((GroupQuery *)state)->attributes.widen = lut_widener(isa);
    return create(state, info, isa);
}

/* Newton's steps from below, enough for any head size. */
static float inverse_root(size_t head_size) {
    double y = 0x1p-8;
    for (int i = 0; i < 24; i++)
        y *= 1.5 - 0.5 * (double)head_size * y * y;
    return (float)y;
}

static Problem problem_of(const Step *step, const Sequence *sequence, const Operands *operands,
                          size_t stack) {
    const Attributes *a = step->attributes;
    const size_t size = step->head_size;
    Problem p = {.queries = step->queries,
                 .keys = sequence->length - sequence->first_seen,
                 .depth = size,
                 .width = size,
                 .q = {operands->q_stride, 1},
                 .k = {size, 1},
                 .v = {size, 1},
                 .bias = {step->bias_row, step->bias ? 1 : 0},
                 .y = {a->heads * size, 1},
                 .few = step->queries <= FEW_QUERIES,
                 .band = {a->causal, sequence->first_query - sequence->first_seen, a->window},
                 .widen = operands->halves ? a->widen : NULL};
    if (step->queries > 1) return p;
    /* One token sees all of these keys, so its heads can stand as the queries of one head. */
    p.queries = stack;
    p.q.row = p.y.row = size;
    p.bias.row = step->bias_head;
    p.sink_stride = 1;
    p.band.causal = false;
    return p;
}

static OrtStatus *attend(const GroupQuery *self, const Step *step, const Sequence *sequence,
                         const Operands *operands, float *y, Head *heads,
                         OrtKernelContext *context) {
    const Attributes *a = step->attributes;
    const size_t size = step->head_size, stack = step->queries == 1 ? self->stack : 1;
    Settings settings = self->settings;
    if (settings.gain == 0.0f) settings.gain = inverse_root(size) * SCORE_STEP;
    Problem p = problem_of(step, sequence, operands, stack);
    p.settings = &settings;
    p.heads = heads;
    const float *bias =
        step->bias ? step->bias + sequence->index * step->bias_batch + sequence->first_seen : NULL;
    for (size_t kv = 0; kv < a->kv_heads; kv++) {
        Head head = {0};
        const void *k = operands->rows[0] + kv * operands->head_bytes,
                   *v = operands->rows[1] + kv * operands->head_bytes;
        if (operands->halves)
            head.half_k = k, head.half_v = v;
        else
            head.k = k, head.v = v;
        for (size_t i = kv * a->group; i < (kv + 1) * a->group; i += stack) {
            head.q = operands->q + i * size;
            head.bias = bias ? bias + i * step->bias_head : NULL;
            head.sink = step->sinks ? step->sinks + i : NULL;
            head.y = y + (sequence->index * step->queries * a->heads + i) * size;
            head.view = step->bias_head ? p.head_count : 0;
            heads[p.head_count++] = head;
        }
    }
    p.view_count = step->bias_head ? p.head_count : 1;
    return lut_attention_run(&p, self->kernel, context);
}

static OrtStatus *make_outputs(const Step *step, OrtKernelContext *context, Outputs *outputs) {
    const Attributes *a = step->attributes;
    const int64_t batch = (int64_t)step->batch, size = (int64_t)step->head_size;
    const int64_t y_dims[] = {batch, (int64_t)step->queries, (int64_t)a->heads * size};
    const int64_t cache_dims[] = {batch, (int64_t)a->kv_heads, (int64_t)step->present_rows, size};
    LUT_TRY(lut_output(context, y_dims, 3, &outputs->y));
    for (size_t which = 0; which < 2; which++) {
        float *present;
        LUT_TRY(lut_output_at(context, 1 + which, cache_dims, 4, &present));
        outputs->present[which] = (char *)present;
    }
    return NULL;
}

static OrtStatus *compute(const void *state, OrtKernelContext *context) {
    const GroupQuery *self = state;
    LutTensor inputs[INPUTS];
    LUT_TRY(lut_inputs(context, INPUTS, inputs));
    Step step;
    Outputs outputs;
    LUT_TRY(lut_group_query_step(&self->attributes, inputs, &step));
    LUT_TRY(make_outputs(&step, context, &outputs));

    Head *heads = malloc(self->attributes.heads * sizeof *heads);
    OrtStatus *status = heads ? NULL : lut_error("out of memory");
    for (size_t index = 0; index < step.batch && !status; index++) {
        const Sequence sequence = lut_group_query_sequence(&step, index);
        Operands operands = {0};
        status = lut_group_query_update(&step, &sequence, &outputs, context, &operands);
        if (!status) status = attend(self, &step, &sequence, &operands, outputs.y, heads, context);
        free(operands.stage);
    }
    free(heads);
    return status;
}

#define TYPE(name) ONNX_TENSOR_ELEMENT_DATA_TYPE_##name
#define GROUP_QUERY_OP(cache)                                                                      \
    .inputs = INPUTS, .required_inputs = 1, .optional_outputs = 2,                                 \
    .input_types = {TYPE(FLOAT), TYPE(FLOAT), TYPE(FLOAT), TYPE(cache), TYPE(cache), TYPE(INT32),  \
                    TYPE(INT32), TYPE(FLOAT), TYPE(FLOAT), TYPE(INT64), TYPE(FLOAT), TYPE(FLOAT)}, \
    .state_size = sizeof(GroupQuery), .compute = compute

const LutOp lut_group_query_op = {
    .name = "LutGroupQueryAttention", .create = create, GROUP_QUERY_OP(FLOAT)};
const LutOp lut_group_query_half_op = {.name = "LutGroupQueryAttentionHalf",
                                       .create = create_half,
                                       .optional_halves = true,
                                       GROUP_QUERY_OP(FLOAT16)};
