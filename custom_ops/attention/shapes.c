#include "attention/shapes.h"

static const char *const names[TENSORS] = {"Q", "K", "V", "bias", "mask", "Y"};

static size_t source_axis(const Permutation *perm, size_t axis) {
    return perm->rank ? (size_t)perm->axes[axis] : axis;
}

static void dense_strides(const int64_t *dims, size_t rank, size_t *strides) {
    size_t stride = 1;
    for (size_t axis = rank; axis-- > 0; stride *= (size_t)dims[axis])
        strides[axis] = dims[axis] == 1 ? 0 : stride;
}

static OrtStatus *check_rank(int which, size_t rank, const Permutation *perm) {
    const size_t lowest = which == BIAS || which == MASK ? 0 : 2;
    if (rank < lowest || rank > MAX_RANK)
        return lut_error("%s has rank %zu; it needs %zu to %d", names[which], rank, lowest,
                         MAX_RANK);
    if (perm->rank && perm->rank != rank)
        return lut_error("%s has rank %zu, but its permutation has %zu axes", names[which], rank,
                         perm->rank);
    return NULL;
}

static void lay_out_input(const LutTensor *tensor, const Permutation *perm, Layout *layout) {
    const size_t rank = tensor->present ? tensor->rank : 0;
    size_t strides[MAX_RANK];
    dense_strides(tensor->dims, rank, strides);
    *layout = (Layout){.dims = {1, 1, 1, 1, 1}};
    for (size_t axis = 0; axis < rank; axis++) {
        const size_t source = source_axis(perm, axis);
        layout->dims[MAX_RANK - rank + axis] = (size_t)tensor->dims[source];
        layout->strides[MAX_RANK - rank + axis] = tensor->count ? strides[source] : 0;
    }
}

static void lay_out_output(Shapes *shapes, const Permutation *perm) {
    const size_t rank = shapes->output_rank;
    Layout *y = &shapes->tensors[Y];
    size_t strides[MAX_RANK];
    for (size_t axis = 0; axis < rank; axis++)
        shapes->output_dims[axis] = (int64_t)y->dims[MAX_RANK - rank + source_axis(perm, axis)];
    dense_strides(shapes->output_dims, rank, strides);
    for (size_t axis = 0; axis < rank; axis++)
        y->strides[MAX_RANK - rank + source_axis(perm, axis)] = strides[axis];
}

/* Widens `size` by one tensor's axis. */
static OrtStatus *broadcast(size_t *size, const Shapes *shapes, int which, size_t axis) {
    const size_t dim = shapes->tensors[which].dims[axis];
    if (*size == 1) *size = dim;
    if (dim == 1 || dim == *size) return NULL;
    return lut_error("axis %d of %s has size %zu, which does not broadcast with %zu",
                     (int)axis - MAX_RANK, names[which], dim, *size);
}

static OrtStatus *broadcast_all(Shapes *shapes) {
    const Layout *t = shapes->tensors;
    size_t *y = shapes->tensors[Y].dims;
    for (size_t axis = 0; axis < LEADING; axis++) {
        const size_t heads = y[axis] = t[Q].dims[axis];
        for (int which = K; which < INPUTS; which++) {
            const size_t dim = t[which].dims[axis];
            const bool grouped = which <= V && dim > 0 && dim < heads && !lut_remainder(heads, dim);
            if (!grouped) LUT_TRY(broadcast(&y[axis], shapes, which, axis));
        }
    }
    y[ROW] = t[Q].dims[ROW];
    y[COLUMN] = t[V].dims[COLUMN];
    shapes->keys = t[K].dims[COLUMN];
    for (int which = BIAS; which <= MASK; which++) {
        LUT_TRY(broadcast(&y[ROW], shapes, which, ROW));
        LUT_TRY(broadcast(&shapes->keys, shapes, which, COLUMN));
    }
    return NULL;
}

OrtStatus *lut_attention_shapes(const LutTensor inputs[INPUTS], const Permutation perms[TENSORS],
                                Shapes *shapes) {
    *shapes = (Shapes){0};
    for (int which = Q; which < INPUTS; which++) {
        const size_t rank = inputs[which].present ? inputs[which].rank : 0;
        LUT_TRY(check_rank(which, rank, &perms[which]));
        lay_out_input(&inputs[which], &perms[which], &shapes->tensors[which]);
        if (rank > shapes->output_rank) shapes->output_rank = rank;
    }
    LUT_TRY(check_rank(Y, shapes->output_rank, &perms[Y]));
    LUT_TRY(broadcast_all(shapes));

    const Layout *t = shapes->tensors;
    const size_t depth = t[Q].dims[COLUMN];
    if (depth != t[K].dims[ROW])
        return lut_error("Q has head size %zu and K has %zu", depth, t[K].dims[ROW]);
    if (depth > MAX_HEAD_SIZE)
        return lut_error("the head size is %zu; the most is %d", depth, MAX_HEAD_SIZE);
    if (shapes->keys != t[V].dims[ROW])
        return lut_error("there are %zu keys and %zu rows of V", shapes->keys, t[V].dims[ROW]);
    lay_out_output(shapes, &perms[Y]);
    return NULL;
}

static size_t head_offset(const Shapes *shapes, int which, const size_t index[LEADING]) {
    const Layout *t = &shapes->tensors[which];
    size_t offset = 0;
    for (size_t axis = 0; axis < LEADING; axis++) {
        const size_t heads = shapes->tensors[Y].dims[axis], dim = t->dims[axis];
        const bool grouped = dim != heads && dim != 1;
        offset += (grouped ? lut_quotient(index[axis], lut_quotient(heads, dim)) : index[axis]) *
                  t->strides[axis];
    }
    return offset;
}

static size_t view_of(const Shapes *shapes, const size_t index[LEADING]) {
    const Layout *t = shapes->tensors;
    size_t view = 0;
    for (size_t axis = 0; axis < LEADING; axis++)
        if (t[BIAS].dims[axis] > 1 || t[MASK].dims[axis] > 1)
            view = view * t[Y].dims[axis] + index[axis];
    return view;
}

static Head head_at(const Shapes *shapes, const LutTensor *inputs, float *y, const size_t *index) {
    static const float nothing = 0; /* stands for Q and K at head size 0, which have no address */
    const float *floats[BIAS + 1];
    for (int which = Q; which <= BIAS; which++)
        floats[which] = inputs[which].present && inputs[which].count
                            ? (const float *)inputs[which].data + head_offset(shapes, which, index)
                            : &nothing;
    const uint8_t *mask = inputs[MASK].present ? inputs[MASK].data : NULL;
    return (Head){.q = floats[Q],
                  .k = floats[K],
                  .v = floats[V],
                  .bias = inputs[BIAS].present ? floats[BIAS] : NULL,
                  .mask = mask ? mask + head_offset(shapes, MASK, index) : NULL,
                  .y = y + head_offset(shapes, Y, index),
                  .view = view_of(shapes, index)};
}

static Strides matrix(const Layout *layout) {
    return (Strides){layout->strides[ROW], layout->strides[COLUMN]};
}

void lut_attention_problem(const Shapes *shapes, const LutTensor inputs[INPUTS], float *y,
                           Head *heads, Problem *problem) {
    const Layout *t = shapes->tensors;
    size_t count = 0, index[LEADING];
    for (index[0] = 0; index[0] < t[Y].dims[0]; index[0]++)
        for (index[1] = 0; index[1] < t[Y].dims[1]; index[1]++)
            for (index[2] = 0; index[2] < t[Y].dims[2]; index[2]++)
                heads[count++] = head_at(shapes, inputs, y, index);
    *problem = (Problem){.queries = t[Y].dims[ROW],
                         .keys = shapes->keys,
                         .depth = t[Q].dims[COLUMN],
                         .width = t[Y].dims[COLUMN],
                         .q = matrix(&t[Q]),
                         .k = {t[K].strides[COLUMN], t[K].strides[ROW]},
                         .v = matrix(&t[V]),
                         .bias = matrix(&t[BIAS]),
                         .mask = matrix(&t[MASK]),
                         .y = matrix(&t[Y]),
                         .head_count = count,
                         .view_count = heads[count - 1].view + 1,
                         .heads = heads};
}
