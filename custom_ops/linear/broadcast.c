/* A residual of another shape than the output's. Rare, but a model's shapes cannot rule it out. */
#include "linear/layer.h"

/* Lines the tensor up with the last of `rank` axes. */
static int64_t side(const LutTensor *tensor, size_t rank, size_t axis) {
    return axis + tensor->rank >= rank ? tensor->dims[axis + tensor->rank - rank] : 1;
}

OrtStatus *lut_broadcast_add(const LutTensor *a, const LutTensor *b, bool relu,
                             OrtKernelContext *context) {
    const size_t rank = a->rank > b->rank ? a->rank : b->rank;
    int64_t dims[LUT_MAX_RANK] = {0}, index[LUT_MAX_RANK] = {0};
    size_t strides[LUT_MAX_RANK][2], sizes[2] = {1, 1}, count = 1;
    for (size_t axis = rank; axis-- > 0;) {
        const int64_t sides[2] = {side(a, rank, axis), side(b, rank, axis)};
        if (sides[0] != sides[1] && sides[0] != 1 && sides[1] != 1)
            return lut_error("the residual has %lld where the output has %lld", (long long)sides[1],
                             (long long)sides[0]);
        dims[axis] = sides[sides[0] == 1];
        count = bounded_product(count, (size_t)dims[axis]);
        for (size_t i = 0; i < 2; i++) {
            strides[axis][i] = sides[i] == 1 ? 0 : sizes[i];
            sizes[i] *= (size_t)sides[i];
        }
    }
    if (count > SIZE_MAX / 16) return lut_error("the output is too large");
    float *y;
    LUT_TRY(lut_output(context, dims, rank, &y));
    const size_t width = (size_t)dims[rank - 1], *step = strides[rank - 1];
    for (size_t done = 0; done < count; done += width) {
        const float *left = a->data, *right = b->data;
        for (size_t axis = 0; axis + 1 < rank; axis++) {
            left += (size_t)index[axis] * strides[axis][0];
            right += (size_t)index[axis] * strides[axis][1];
        }
        for (size_t i = 0; i < width; i++) {
            const float sum = left[i * step[0]] + right[i * step[1]];
            y[done + i] = relu && sum < 0.0f ? 0.0f : sum;
        }
        for (size_t axis = rank - 1; axis-- > 0 && ++index[axis] == dims[axis];)
            index[axis] = 0;
    }
    return NULL;
}
