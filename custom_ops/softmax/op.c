/* ai.onnxlut::LutSoftmax: checks a node's attributes, and spreads its rows over the threads. */
#include <stdlib.h>

#include "common/binding.h"
#include "common/sizes.h"
#include "softmax/kernels.h"
#include "softmax/transpose.h"

enum {
    TASK_ELEMENTS = 1 << 15, /* a few microseconds: enough to be worth another thread's while */
    TILE_ROWS = 64           /* of an inner axis: four cache lines across */
};

typedef struct {
    LutTables tables;
    uint16_t *sum_table;
    LutSoftmaxKernel *kernel;
    int64_t axis, flatten;
} Softmax;

static OrtStatus *check_sizes(LutMethod method, size_t exp_count, size_t sum_count) {
    if (method == LUT_EXP2) {
        if (exp_count == LUT_MANTISSAS && sum_count == LUT_RECIPROCALS) return NULL;
        return lut_error("exp_table and sum_table have %zu and %zu entries; exp2 needs %d and %d",
                         exp_count, sum_count, LUT_MANTISSAS, LUT_RECIPROCALS);
    }
    size_t most = method == LUT_REXP ? LUT_REXP_ENTRIES : LUT_LUT2D_ENTRIES;
    size_t rows = method == LUT_REXP ? 1 : LUT_LEVELS;
    if (exp_count < 2 || exp_count > most)
        return lut_error("exp_table has %zu entries; it needs 2 to %zu", exp_count, most);
    if (lut_remainder(sum_count, rows) != 0 || sum_count < 2 * rows ||
        sum_count > LUT_MAX_COLUMNS * rows)
        return lut_error("sum_table has %zu entries; it needs %zu by 2 to %d", sum_count, rows,
                         LUT_MAX_COLUMNS);
    return NULL;
}

static OrtStatus *store_by_column(Softmax *self, size_t columns) {
    uint16_t *by_column = calloc(columns * LUT_LEVELS + LUT_COLUMN_PADDING, sizeof *by_column);
    if (!by_column) return lut_error("out of memory for sum_table");
    for (size_t level = 0; level < LUT_LEVELS; level++)
        for (size_t column = 0; column < columns; column++)
            by_column[column * LUT_LEVELS + level] = self->sum_table[level * columns + column];
    free(self->sum_table);
    self->sum_table = by_column;
    return NULL;
}

static OrtStatus *read_tables(Softmax *self, const OrtKernelInfo *info) {
    int method, shift;
    int64_t bits;
    LUT_TRY(lut_read_choice(info, "method", "exp2|rexp|lut2d", &method));
    LUT_TRY(lut_read_choice(info, "overflow", "paper|shift", &shift));
    LUT_TRY(lut_read_int(info, "bits", &bits));
    if (bits != 2 && bits != 4 && bits != 8 && bits != 16)
        return lut_error("bits is %lld; it must be 2, 4, 8 or 16", (long long)bits);
    const unsigned width = bits == 16 ? 15 : (unsigned)bits;
    const uint16_t largest = (uint16_t)((1u << width) - 1);

    const size_t exp_count = lut_count_ints(info, "exp_table");
    const size_t sum_count = lut_count_ints(info, "sum_table");
    LUT_TRY(check_sizes((LutMethod)method, exp_count, sum_count));
    uint16_t exp_table[LUT_LUT2D_ENTRIES];
    self->sum_table = malloc(sum_count * sizeof *self->sum_table);
    if (!self->sum_table) return lut_error("out of memory for sum_table");
    LUT_TRY(lut_read_table(info, "exp_table", exp_count, largest, exp_table));
    LUT_TRY(lut_read_table(info, "sum_table", sum_count, largest, self->sum_table));
    const size_t columns = lut_quotient(sum_count, method == LUT_LUT2D ? LUT_LEVELS : 1);
    if (method == LUT_LUT2D) LUT_TRY(store_by_column(self, columns));
    lut_prepare(&self->tables, (LutMethod)method, width, shift, exp_table, exp_count,
                self->sum_table, columns);
    return NULL;
}

static OrtStatus *create(void *state, const OrtKernelInfo *info, LutIsa isa) {
    Softmax *self = state;
    self->kernel = lut_softmax_kernel(isa);
    LUT_TRY(lut_read_int(info, "axis", &self->axis));
    LUT_TRY(lut_read_int(info, "flatten", &self->flatten));
    if (self->flatten != 0 && self->flatten != 1)
        return lut_error("flatten is %lld; it must be 0 or 1", (long long)self->flatten);
    return read_tables(self, info);
}

static void destroy(void *state) {
    free(((Softmax *)state)->sum_table);
}

/* A tensor seen as [outer, length, stride], which has outer * stride rows. */
typedef struct {
    const Softmax *op;
    const float *x;
    float *y;
    size_t rows, length, stride, rows_per_task;
    bool *starved; /* by task: it found no memory for its tile */
} Job;

static void run_contiguous(void *argument, size_t task) {
    const Job *job = argument;
    const size_t first = task * job->rows_per_task, offset = first * job->length;
    job->op->kernel(&job->op->tables, job->x + offset, job->y + offset,
                    least(job->rows_per_task, job->rows - first), job->length);
}

static void copy_tile(const Job *job, size_t row, size_t rows, float *tile, bool to_output) {
    const size_t length = job->length, stride = job->stride;
    while (rows > 0) {
        const size_t inner = lut_remainder(row, stride), start = (row - inner) * length + inner;
        const size_t side_by_side = least(rows, stride - inner);
        if (to_output)
            lut_transpose(tile, length, job->y + start, stride, side_by_side, length);
        else
            lut_transpose(job->x + start, stride, tile, length, length, side_by_side);
        row += side_by_side, rows -= side_by_side, tile += side_by_side * length;
    }
}

/* Along an inner axis, rows are copied out a tile at a time, so the same kernels serve. */
static void run_strided(void *argument, size_t task) {
    const Job *job = argument;
    const size_t length = job->length;
    const size_t first = task * job->rows_per_task;
    const size_t end = least(first + job->rows_per_task, job->rows);
    const size_t tile = least(TILE_ROWS, end - first) * length;
    float *in = malloc(2 * tile * sizeof *in);
    job->starved[task] = !in;
    if (!in) return;
    float *out = in + tile;
    for (size_t row = first; row < end; row += TILE_ROWS) {
        const size_t rows = least(TILE_ROWS, end - row);
        copy_tile(job, row, rows, in, false);
        job->op->kernel(&job->op->tables, in, out, rows, length);
        copy_tile(job, row, rows, out, true);
    }
    free(in);
}

static OrtStatus *run(Job *job, OrtKernelContext *context) {
    const size_t granule = job->stride == 1 ? 1 : TILE_ROWS;
    job->rows_per_task = (lut_quotient(TASK_ELEMENTS - 1, granule * job->length) + 1) * granule;
    const size_t tasks = lut_quotient(job->rows - 1, job->rows_per_task) + 1;
    if (job->stride == 1) return lut_parallel_for(context, run_contiguous, tasks, job);

    job->starved = calloc(tasks, sizeof *job->starved);
    if (!job->starved) return lut_error("out of memory");
    OrtStatus *status = lut_parallel_for(context, run_strided, tasks, job);
    for (size_t task = 0; task < tasks && !status; task++)
        if (job->starved[task]) status = lut_error("out of memory for rows of %zu", job->length);
    free(job->starved);
    return status;
}

static OrtStatus *compute(const void *state, OrtKernelContext *context) {
    const Softmax *self = state;
    LutTensor x;
    LUT_TRY(lut_input(context, 0, &x));
    const int64_t rank = (int64_t)x.rank;
    if (self->axis < -rank || self->axis >= rank)
        return lut_error("axis %lld is outside an input of rank %zu", (long long)self->axis,
                         x.rank);
    Job job = {.op = self, .x = x.data, .length = 1, .stride = 1};
    LUT_TRY(lut_output(context, x.dims, x.rank, &job.y));
    if (x.count == 0) return NULL;

    const int64_t axis = self->axis < 0 ? self->axis + rank : self->axis;
    for (int64_t i = axis; i < rank; i++)
        *(i == axis || self->flatten ? &job.length : &job.stride) *= (size_t)x.dims[i];
    job.rows = lut_quotient(x.count, job.length);
    return run(&job, context);
}

const LutOp lut_softmax_op = {
    .name = "LutSoftmax",
    .inputs = 1,
    .required_inputs = 1,
    .input_types = {ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT},
    .state_size = sizeof(Softmax),
    .create = create,
    .compute = compute,
    .destroy = destroy,
};
