/* ai.onnxlut::LutEmbedding: columns of a product's weights, so that a tied table is stored once. */
#include "linear/layer.h"

enum { INDICES, TABLE, TABLE_SCALES };

static OrtStatus *create(void *state, const OrtKernelInfo *info, LutIsa isa) {
    (void)isa;
    int64_t *depth = state;
    LUT_TRY(lut_read_int(info, "depth", depth));
    if (*depth >= 1 && *depth <= INT32_MAX) return NULL;
    return lut_error("depth is %lld; it must be from 1 to 2^31 - 1", (long long)*depth);
}

static void read_column(const int8_t *tiles, size_t depth, size_t column, float scale, float *to) {
    const int8_t *word = tiles + column / NR * PADDED(depth, STEP) * NR + column % NR * KR;
    size_t k = 0;
    for (; k + KR <= depth; k += KR, word += NR * KR)
        UNROLLED for (size_t i = 0; i < KR; i++) to[k + i] = word[i] * scale;
    for (; k < depth; k++)
        to[k] = word[k % KR] * scale;
}

static OrtStatus *compute(const void *state, OrtKernelContext *context) {
    const size_t depth = (size_t)(*(const int64_t *)state);
    LutTensor indices, tiles, scales;
    LUT_TRY(lut_input(context, INDICES, &indices));
    LUT_TRY(lut_input(context, TABLE, &tiles));
    LUT_TRY(lut_input(context, TABLE_SCALES, &scales));
    LUT_TRY(lut_check_tiles(&tiles, depth, scales.count));
    if (indices.rank == LUT_MAX_RANK || bounded_product(indices.count, depth) > SIZE_MAX / 16)
        return lut_error("the output is too large");
    float *y;
    indices.dims[indices.rank] = (int64_t)depth;
    LUT_TRY(lut_output(context, indices.dims, indices.rank + 1, &y));

    const int64_t width = (int64_t)scales.count;
    for (size_t i = 0; i < indices.count; i++) {
        const int64_t index = ((const int64_t *)indices.data)[i];
        if (index < -width || index >= width)
            return lut_error("index %lld is outside a table of %zu", (long long)index,
                             scales.count);
        const size_t column = (size_t)(index < 0 ? index + width : index);
        read_column(tiles.data, depth, column, ((const float *)scales.data)[column], y + i * depth);
    }
    return NULL;
}

const LutOp lut_embedding_op = {
    .name = "LutEmbedding",
    .inputs = 3,
    .required_inputs = 3,
    .input_types = {ONNX_TENSOR_ELEMENT_DATA_TYPE_INT64, ONNX_TENSOR_ELEMENT_DATA_TYPE_INT8,
                    ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT},
    .state_size = sizeof(int64_t),
    .create = create,
    .compute = compute,
};
