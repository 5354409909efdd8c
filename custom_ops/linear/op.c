/* ai.onnxlut::LutLinear, up to three products of the same rows, and LutMlp, which feeds the first
 * two to the third. They keep nothing between runs: the kernels read the model's weights in place.
 */
#include <stdlib.h>
#include <string.h>

#include "linear/layer.h"

/* The outputs. LutMlp has only the first two. */
enum { Y, NORMED, SECOND_Y };

static OrtStatus *create_linear(void *state, const OrtKernelInfo *info, LutIsa isa) {
    return lut_linear_settings(info, isa, state);
}

static OrtStatus *create_mlp(void *state, const OrtKernelInfo *info, LutIsa isa) {
    ((Settings *)state)->mlp = true;
    return create_linear(state, info, isa);
}

static OrtStatus *other_outputs(OrtKernelContext *context, const LutTensor *x, Layer *layer) {
    LUT_TRY(lut_output_at(context, NORMED, x->dims, x->rank, &layer->source.normed));
    if (layer->source.normed && !layer->source.gain)
        return lut_error("the output normed needs a norm");
    if (layer->settings->skip && layer->source.gain && layer->rows && !layer->source.normed)
        return lut_error("skip after a norm needs the output normed");
    int64_t dims[LUT_MAX_RANK];
    memcpy(dims, layer->dims, layer->rank * sizeof *dims);
    for (size_t i = 1; i < PRODUCTS && !layer->settings->mlp; i++) {
        float **output = &layer->outputs[i];
        dims[layer->rank - 1] = (int64_t)layer->products[i].width;
        if (!layer->products[i].tiles) continue;
        LUT_TRY(lut_output_at(context, SECOND_Y + i - 1, dims, layer->rank, output));
        if (layer->rows && !*output) return lut_error("product %zu has no output", i + 1);
    }
    return NULL;
}

static OrtStatus *run_and_broadcast(Layer *layer, const LutTensor *residual,
                                    OrtKernelContext *context) {
    LutTensor y = {.rank = layer->rank,
                   .count = layer->rows * (size_t)layer->dims[layer->rank - 1]};
    memcpy(y.dims, layer->dims, y.rank * sizeof *y.dims);
    y.data = layer->outputs[0] = malloc((y.count + 1) * sizeof(float));
    OrtStatus *status = y.data ? lut_linear_run(layer, context) : lut_error("out of memory");
    if (!status) status = lut_broadcast_add(&y, residual, layer->settings->relu, context);
    free(layer->outputs[0]);
    return status;
}

/* Whether the residual has the output's shape, but for leading axes of 1 that it lacks. */
static bool lines_up(const LutTensor *residual, const Layer *layer) {
    if (residual->rank > layer->rank) return false;
    const size_t lacking = layer->rank - residual->rank;
    for (size_t axis = 0; axis < layer->rank; axis++)
        if (layer->dims[axis] != (axis < lacking ? 1 : residual->dims[axis - lacking]))
            return false;
    return true;
}

static OrtStatus *compute(const void *state, OrtKernelContext *context) {
    const Settings *settings = state;
    LutTensor inputs[INPUTS];
    LUT_TRY(lut_inputs(context, INPUTS, inputs));
    Layer layer;
    LUT_TRY(lut_linear_shapes(settings, inputs, &layer));
    LUT_TRY(other_outputs(context, &inputs[X], &layer));
    const LutTensor *residual = &inputs[RESIDUAL];
    if (residual->present && !lines_up(residual, &layer))
        return run_and_broadcast(&layer, residual, context);

    const Source *source = &layer.source;
    layer.residual = !settings->skip ? residual->data : source->gain ? source->normed : source->x;
    layer.relu = settings->relu;
    LUT_TRY(lut_output(context, layer.dims, layer.rank, &layer.outputs[0]));
    return lut_linear_run(&layer, context);
}

#define FLOATS ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT
#define PRODUCT_TYPES                                                                              \
    ONNX_TENSOR_ELEMENT_DATA_TYPE_INT8, ONNX_TENSOR_ELEMENT_DATA_TYPE_INT16, FLOATS, FLOATS, FLOATS
#define SHARED_FIELDS                                                                              \
    .inputs = INPUTS, .required_inputs = 1, .state_size = sizeof(Settings), .compute = compute,    \
    .input_types = {FLOATS,        FLOATS,        FLOATS, FLOATS, PRODUCT_TYPES,                   \
                    PRODUCT_TYPES, PRODUCT_TYPES, FLOATS, FLOATS}

const LutOp lut_linear_op = {
    .name = "LutLinear", .optional_outputs = PRODUCTS, .create = create_linear, SHARED_FIELDS};
const LutOp lut_mlp_op = {
    .name = "LutMlp", .optional_outputs = 1, .create = create_mlp, SHARED_FIELDS};
