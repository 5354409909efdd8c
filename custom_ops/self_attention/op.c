/* ai.onnxlut::LutSelfAttention: LutAttention straight from the projections, with the rotary
 * embedding and the growing cache that a plain export has around it. */
#include <stdlib.h>

#include "attention/schedule.h"
#include "attention/settings.h"
#include "self_attention/tokens.h"

enum { MAX_HEADS = 65536, MAX_CHANNEL = 1 << 28 };

typedef struct {
    Settings settings;
    Geometry geometry;
    size_t stack; /* for a single token, this many heads of a group read their cache together */
    const AttentionKernel *kernel;
} SelfAttention;

static OrtStatus *read_size(const OrtKernelInfo *info, const char *name, size_t lowest,
                            size_t highest, size_t *size) {
    int64_t value;
    LUT_TRY(lut_read_int(info, name, &value));
    if (value < (int64_t)lowest || value > (int64_t)highest)
        return lut_error("%s is %lld; it must be from %zu to %zu", name, (long long)value, lowest,
                         highest);
    *size = (size_t)value;
    return NULL;
}

static OrtStatus *read_geometry(const OrtKernelInfo *info, Geometry *g) {
    static const char *const names[OPERANDS][2] = {
        {"q_start", "q_stride"}, {"k_start", "k_stride"}, {"v_start", "v_stride"}};
    LUT_TRY(read_size(info, "num_heads", 1, MAX_HEADS, &g->heads[Q].count));
    LUT_TRY(read_size(info, "kv_num_heads", 1, MAX_HEADS, &g->heads[K].count));
    if (lut_remainder(g->heads[Q].count, g->heads[K].count))
        return lut_error("num_heads is not a multiple of kv_num_heads");
    g->heads[V].count = g->heads[K].count;
    for (int which = Q; which < OPERANDS; which++) {
        LUT_TRY(read_size(info, names[which][0], 0, MAX_CHANNEL, &g->heads[which].start));
        LUT_TRY(read_size(info, names[which][1], 0, MAX_CHANNEL, &g->heads[which].stride));
    }
    size_t interleaved = 0;
    LUT_TRY(read_size(info, "head_size", 1, MAX_HEAD_SIZE, &g->head_size));
    LUT_TRY(read_size(info, "rotary_pairs", 0, g->head_size / 2, &g->pairs));
    LUT_TRY(read_size(info, "rotary_interleaved", 0, 1, &interleaved));
    g->interleaved = interleaved;
    return NULL;
}

static OrtStatus *create(void *state, const OrtKernelInfo *info, LutIsa isa) {
    SelfAttention *self = state;
    self->kernel = lut_attention_kernel(isa);
    LUT_TRY(lut_attention_settings(info, &self->settings));
    LUT_TRY(lut_read_float(info, "fill", &self->settings.fill));
    LUT_TRY(read_geometry(info, &self->geometry));
    const size_t group = lut_quotient(self->geometry.heads[Q].count, self->geometry.heads[K].count);
    self->stack = least(group, MOST_FEW_QUERIES);
    while (lut_remainder(group, self->stack))
        self->stack--;
    return NULL;
}

static void reshape(LutTensor *tensor, size_t batch, size_t heads, size_t rows, size_t columns) {
    const size_t dims[] = {batch, heads, rows, columns};
    tensor->rank = 4;
    tensor->count = 1;
    for (size_t axis = 0; axis < 4; axis++) {
        tensor->dims[axis] = (int64_t)dims[axis];
        tensor->count = bounded_product(tensor->count, dims[axis]);
    }
}

/* Gives a bias or a mask four axes, with `stack` heads as the rows of one. */
static OrtStatus *fit_mask(LutTensor *mask, const Tokens *t, size_t stack) {
    if (!mask->present) return NULL;
    const size_t scores[] = {t->batch, t->geometry->heads[Q].count, t->count,
                             t->past_rows + t->count};
    size_t dims[] = {1, 1, 1, 1};
    for (size_t axis = 0; axis < 4; axis++) {
        if (axis + mask->rank >= 4) dims[axis] = (size_t)mask->dims[axis + mask->rank - 4];
        if (mask->rank > 4 || (dims[axis] != 1 && dims[axis] != scores[axis]))
            return lut_error("bias and mask must broadcast to [%zu, %zu, %zu, %zu]", scores[0],
                             scores[1], scores[2], scores[3]);
    }
    if (dims[1] == 1) stack = 1;
    reshape(mask, dims[0], lut_quotient(dims[1], stack), dims[2] * stack, dims[3]);
    return NULL;
}

/* Attention reads each rotated query from the output before it writes that row. */
static OrtStatus *attend(const SelfAttention *self, const Tokens *t, LutTensor *in,
                         OrtKernelContext *context) {
    const Geometry *g = &self->geometry;
    const size_t stack = t->count == 1 ? self->stack : 1;
    const size_t heads = lut_quotient(g->heads[Q].count, stack);
    Permutation perms[TENSORS] = {[K] = {4, {0, 1, 3, 2}}};
    if (t->count == 1) {
        reshape(&in[Q], t->batch, heads, stack, g->head_size);
    } else {
        reshape(&in[Q], t->batch, t->count, heads, g->head_size);
        perms[Q] = perms[Y] = (Permutation){4, {0, 2, 1, 3}};
    }
    for (int which = K; which <= V; which++)
        reshape(&in[which], t->batch, g->heads[K].count, t->past_rows + t->count, g->head_size);
    for (int which = Q; which < OPERANDS; which++)
        in[which].data = t->arranged[which];
    LUT_TRY(fit_mask(&in[BIAS], t, stack));
    LUT_TRY(fit_mask(&in[MASK], t, stack));
    Shapes shapes;
    LUT_TRY(lut_attention_shapes(in, perms, &shapes));

    Head *list = malloc(bounded_product(t->batch * heads, sizeof *list));
    if (!list) return lut_error("out of memory for %zu heads", t->batch * heads);
    Problem problem;
    lut_attention_problem(&shapes, in, t->arranged[Q], list, &problem);
    problem.settings = &self->settings;
    problem.few = problem.queries <= MOST_FEW_QUERIES;
    OrtStatus *status = lut_attention_run(&problem, self->kernel, context);
    free(list);
    return status;
}

/* Keys or values that are no output get memory of their own, which is left in `owned`. */
static OrtStatus *make_room(Tokens *t, int which, OrtKernelContext *context, void **owned) {
    const Geometry *g = t->geometry;
    const size_t heads = g->heads[which].count, rows = t->count + (which == Q ? 0 : t->past_rows);
    LutTensor shape;
    reshape(&shape, t->batch, heads, rows, g->head_size);
    if (shape.count > SIZE_MAX / 8 || rows > SIZE_MAX / 8)
        return lut_error("an output is too large");
    if (which == Q) {
        const int64_t dims[] = {shape.dims[0], shape.dims[2], shape.dims[1] * shape.dims[3]};
        return lut_output(context, dims, 3, &t->arranged[Q]);
    }
    LUT_TRY(lut_output_at(context, (size_t)which, shape.dims, 4, &t->arranged[which]));
    if (t->arranged[which] || !shape.count) return NULL;
    t->arranged[which] = *owned = malloc(shape.count * sizeof(float));
    return *owned ? NULL : lut_error("out of memory for %zu keys", rows);
}

static OrtStatus *compute(const void *state, OrtKernelContext *context) {
    const SelfAttention *self = state;
    LutTensor inputs[ALL_INPUTS];
    LUT_TRY(lut_inputs(context, ALL_INPUTS, inputs));
    Tokens tokens;
    LUT_TRY(lut_tokens_read(&self->geometry, inputs, &tokens));

    void *owned[OPERANDS] = {0};
    OrtStatus *status = NULL;
    for (int which = Q; which < OPERANDS && !status; which++)
        status = make_room(&tokens, which, context, &owned[which]);
    if (!status) status = lut_tokens_arrange(&tokens, context);
    if (!status && tokens.batch && tokens.count) status = attend(self, &tokens, inputs, context);
    free(owned[K]);
    free(owned[V]);
    return status;
}

#define TYPE(name) ONNX_TENSOR_ELEMENT_DATA_TYPE_##name
const LutOp lut_self_attention_op = {
    .name = "LutSelfAttention",
    .inputs = ALL_INPUTS,
    .required_inputs = OPERANDS,
    .input_types = {TYPE(FLOAT), TYPE(FLOAT), TYPE(FLOAT), TYPE(FLOAT), TYPE(BOOL), TYPE(FLOAT),
                    TYPE(FLOAT), TYPE(FLOAT), TYPE(FLOAT)},
    .optional_outputs = 2,
    .state_size = sizeof(SelfAttention),
    .create = create,
    .compute = compute,
};
