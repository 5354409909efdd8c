/* What every op needs from ONNX Runtime: its description, attributes, tensors, threads and errors.
 * A function that returns an OrtStatus returns NULL on success. */
#ifndef ONNXLUT_BINDING_H
#define ONNXLUT_BINDING_H

#include <stdbool.h>

#include "common/cpu.h"
#include "common/ort_api.h"

enum { LUT_MAX_INPUTS = 24, LUT_MAX_RANK = 64 };

/* An op with float32 outputs. Its state is `state_size` zeroed bytes that the binding owns.
 * The binding puts the op's name before every error message. */
typedef struct {
    const char *name;
    size_t inputs, required_inputs; /* the optional ones come last */
    ONNXTensorElementDataType input_types[LUT_MAX_INPUTS];
    size_t optional_outputs; /* after the first, which is required */
    bool optional_halves;    /* those are float16 instead */
    size_t state_size;
    OrtStatus *(*create)(void *state, const OrtKernelInfo *info, LutIsa isa);
    /* May run on several threads at once. */
    OrtStatus *(*compute)(const void *state, OrtKernelContext *context);
    /* Optional. Also called after a failed `create`. */
    void (*destroy)(void *state);
} LutOp;

typedef struct {
    bool present; /* false for an optional input that was left out */
    const void *data;
    size_t rank, count;
    int64_t dims[LUT_MAX_RANK];
} LutTensor;

/* Set before any op is created. */
extern const OrtApi *lut_ort;

#define LUT_TRY(call)                                                                              \
    do {                                                                                           \
        OrtStatus *failure_ = (call);                                                              \
        if (failure_) return failure_;                                                             \
    } while (0)

#ifdef __GNUC__
__attribute__((format(printf, 1, 2)))
#endif
OrtStatus *
lut_error(const char *format, ...);

/* Attributes. One that is missing or of another type is an error, unless it says otherwise. */
OrtStatus *lut_read_int(const OrtKernelInfo *info, const char *name, int64_t *value);
OrtStatus *lut_read_float(const OrtKernelInfo *info, const char *name, float *value);
/* These give `fallback` for an attribute that is missing. */
int64_t lut_int_or(const OrtKernelInfo *info, const char *name, int64_t fallback);
float lut_float_or(const OrtKernelInfo *info, const char *name, float fallback);
/* A string out of `choices`, which reads "first|second|third", as its position. */
OrtStatus *lut_read_choice(const OrtKernelInfo *info, const char *name, const char *choices,
                           int *position);
/* Up to `capacity` numbers; a missing attribute gives none. */
OrtStatus *lut_read_ints(const OrtKernelInfo *info, const char *name, size_t capacity,
                         int64_t *values, size_t *count);
OrtStatus *lut_read_floats(const OrtKernelInfo *info, const char *name, size_t capacity,
                           float *values, size_t *count);
/* How many integers the attribute holds, or 0. */
size_t lut_count_ints(const OrtKernelInfo *info, const char *name);
/* Exactly `count` entries, each from 0 to `largest`. */
OrtStatus *lut_read_table(const OrtKernelInfo *info, const char *name, size_t count,
                          uint16_t largest, uint16_t *table);

OrtStatus *lut_input(OrtKernelContext *context, size_t index, LutTensor *tensor);
OrtStatus *lut_inputs(OrtKernelContext *context, size_t count, LutTensor *tensors);
OrtStatus *lut_output(OrtKernelContext *context, const int64_t *dims, size_t rank, float **data);
/* Gives NULL for an optional output that the node leaves out, and may for an empty one. */
OrtStatus *lut_output_at(OrtKernelContext *context, size_t index, const int64_t *dims, size_t rank,
                         float **data);

/* Calls task(job, 0) to task(job, tasks - 1) on the session's thread pool, and waits. */
OrtStatus *lut_parallel_for(OrtKernelContext *context, void (*task)(void *job, size_t index),
                            size_t tasks, void *job);

#endif
