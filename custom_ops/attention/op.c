/* ai.onnxlut::LutAttention: checks a node's attributes and inputs, and hands the work on. */
#include <stdlib.h>
#include <string.h>

#include "attention/schedule.h"
#include "attention/settings.h"
#include "attention/shapes.h"

typedef struct {
    Settings settings;
    Permutation perms[TENSORS];
    const AttentionKernel *kernel;
} Attention;

/* An attribute of another type reads as no integers, but is not missing. */
static bool has_attribute(const OrtKernelInfo *info, const char *name) {
    size_t count = 0;
    OrtStatus *missing = lut_ort->KernelInfoGetAttributeArray_int64(info, name, NULL, &count);
    if (!missing) return true;
    lut_ort->ReleaseStatus(missing);
    return false;
}

static OrtStatus *read_permutation(const OrtKernelInfo *info, const char *name, Permutation *perm) {
    LUT_TRY(lut_read_ints(info, name, MAX_RANK, perm->axes, &perm->rank));
    unsigned used = 0;
    for (size_t i = 0; i < perm->rank; i++)
        if (perm->axes[i] >= 0 && perm->axes[i] < MAX_RANK) used |= 1u << perm->axes[i];
    if (used != (1u << perm->rank) - 1 || (!used && has_attribute(info, name)))
        return lut_error("%s is not a permutation", name);
    return NULL;
}

static OrtStatus *create(void *state, const OrtKernelInfo *info, LutIsa isa) {
    Attention *self = state;
    self->kernel = lut_attention_kernel(isa);
    LUT_TRY(lut_attention_settings(info, &self->settings));
    LUT_TRY(lut_read_float(info, "fill", &self->settings.fill));
    LUT_TRY(read_permutation(info, "q_perm", &self->perms[Q]));
    LUT_TRY(read_permutation(info, "k_perm", &self->perms[K]));
    LUT_TRY(read_permutation(info, "v_perm", &self->perms[V]));
    return read_permutation(info, "y_perm", &self->perms[Y]);
}

/* This is an input so that a library from before it refuses the node. */
static OrtStatus *read_few_queries(OrtKernelContext *context, size_t *few) {
    LutTensor tensor;
    LUT_TRY(lut_input(context, INPUTS, &tensor));
    const int64_t given = tensor.count == 1 ? *(const int64_t *)tensor.data : -1;
    if (tensor.present && (given < 0 || given > MOST_FEW_QUERIES))
        return lut_error("few_queries needs one number, from 0 to %d", MOST_FEW_QUERIES);
    *few = tensor.present ? (size_t)given : FEW_QUERIES;
    return NULL;
}

static OrtStatus *compute(const void *state, OrtKernelContext *context) {
    const Attention *self = state;
    LutTensor inputs[INPUTS];
    LUT_TRY(lut_inputs(context, INPUTS, inputs));
    size_t few = 0;
    LUT_TRY(read_few_queries(context, &few));
    Shapes shapes;
    LUT_TRY(lut_attention_shapes(inputs, self->perms, &shapes));

    const size_t *dims = shapes.tensors[Y].dims;
    const size_t head_count = bounded_product(bounded_product(dims[0], dims[1]), dims[2]);
    const size_t count = bounded_product(bounded_product(head_count, dims[ROW]), dims[COLUMN]);
    if (count > SIZE_MAX / 8) return lut_error("the output is too large");
    float *y;
    LUT_TRY(lut_output(context, shapes.output_dims, shapes.output_rank, &y));
    if (count == 0) return NULL;
    if (shapes.keys == 0) {
        memset(y, 0, count * sizeof *y);
        return NULL;
    }

    Head *heads = malloc(bounded_product(head_count, sizeof *heads));
    if (!heads) return lut_error("out of memory for %zu heads", head_count);
    Problem problem;
    lut_attention_problem(&shapes, inputs, y, heads, &problem);
    problem.settings = &self->settings;
    problem.few = problem.queries <= few;
    OrtStatus *status = lut_attention_run(&problem, self->kernel, context);
    free(heads);
    return status;
}

const LutOp lut_attention_op = {
    .name = "LutAttention",
    .inputs = INPUTS + 1,
    .required_inputs = 3,
    .input_types = {ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT, ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT,
                    ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT, ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT,
                    ONNX_TENSOR_ELEMENT_DATA_TYPE_BOOL, ONNX_TENSOR_ELEMENT_DATA_TYPE_INT64},
    .state_size = sizeof(Attention),
    .create = create,
    .compute = compute,
};
