#include "common/binding.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

const OrtApi *lut_ort;

OrtStatus *lut_error(const char *format, ...) {
    char message[512];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    return lut_ort->CreateStatus(ORT_INVALID_ARGUMENT, message);
}

/* For calls whose failure we put in our own words. */
static bool failed(OrtStatus *status) {
    if (!status) return false;
    lut_ort->ReleaseStatus(status);
    return true;
}

OrtStatus *lut_read_int(const OrtKernelInfo *info, const char *name, int64_t *value) {
    if (failed(lut_ort->KernelInfoGetAttribute_int64(info, name, value)))
        return lut_error("the int attribute %s is missing", name);
    return NULL;
}

OrtStatus *lut_read_float(const OrtKernelInfo *info, const char *name, float *value) {
    if (failed(lut_ort->KernelInfoGetAttribute_float(info, name, value)))
        return lut_error("the float attribute %s is missing", name);
    return NULL;
}

int64_t lut_int_or(const OrtKernelInfo *info, const char *name, int64_t fallback) {
    int64_t value;
    return failed(lut_ort->KernelInfoGetAttribute_int64(info, name, &value)) ? fallback : value;
}

float lut_float_or(const OrtKernelInfo *info, const char *name, float fallback) {
    float value;
    return failed(lut_ort->KernelInfoGetAttribute_float(info, name, &value)) ? fallback : value;
}

OrtStatus *lut_read_choice(const OrtKernelInfo *info, const char *name, const char *choices,
                           int *position) {
    char text[32];
    size_t size = sizeof text; /* comes back as the length with the terminator */
    if (!failed(lut_ort->KernelInfoGetAttribute_string(info, name, text, &size))) {
        const char *choice = choices;
        for (*position = 0; *choice; ++*position) {
            size_t length = strcspn(choice, "|");
            if (size == length + 1 && memcmp(text, choice, length) == 0) return NULL;
            choice += length + (choice[length] == '|');
        }
    }
    return lut_error("the string attribute %s must be one of %s", name, choices);
}

size_t lut_count_ints(const OrtKernelInfo *info, const char *name) {
    size_t count = 0;
    return failed(lut_ort->KernelInfoGetAttributeArray_int64(info, name, NULL, &count)) ? 0 : count;
}

OrtStatus *lut_read_ints(const OrtKernelInfo *info, const char *name, size_t capacity,
                         int64_t *values, size_t *count) {
    *count = lut_count_ints(info, name);
    if (*count > capacity)
        return lut_error("%s has %zu entries; the limit is %zu", name, *count, capacity);
    return *count ? lut_ort->KernelInfoGetAttributeArray_int64(info, name, values, count) : NULL;
}

OrtStatus *lut_read_floats(const OrtKernelInfo *info, const char *name, size_t capacity,
                           float *values, size_t *count) {
    *count = 0;
    if (failed(lut_ort->KernelInfoGetAttributeArray_float(info, name, NULL, count))) *count = 0;
    if (*count > capacity)
        return lut_error("%s has %zu entries; the limit is %zu", name, *count, capacity);
    return *count ? lut_ort->KernelInfoGetAttributeArray_float(info, name, values, count) : NULL;
}

OrtStatus *lut_read_table(const OrtKernelInfo *info, const char *name, size_t count,
                          uint16_t largest, uint16_t *table) {
    size_t found = lut_count_ints(info, name);
    if (found != count) return lut_error("%s has %zu entries; it needs %zu", name, found, count);
    int64_t *values = malloc(count * sizeof *values);
    if (!values) return lut_error("out of memory for %s", name);
    OrtStatus *status = lut_read_ints(info, name, count, values, &found);
    for (size_t i = 0; i < count && !status; i++) {
        if (values[i] < 0 || values[i] > largest)
            status = lut_error("%s[%zu] is %lld; entries run from 0 to %d", name, i,
                               (long long)values[i], largest);
        table[i] = (uint16_t)values[i];
    }
    free(values);
    return status;
}

static OrtStatus *read_shape(const OrtTensorTypeAndShapeInfo *shape, LutTensor *tensor) {
    LUT_TRY(lut_ort->GetDimensionsCount(shape, &tensor->rank));
    if (tensor->rank > LUT_MAX_RANK)
        return lut_error("an input has rank %zu; the limit is %d", tensor->rank, LUT_MAX_RANK);
    LUT_TRY(lut_ort->GetDimensions(shape, tensor->dims, tensor->rank));
    return lut_ort->GetTensorShapeElementCount(shape, &tensor->count);
}

OrtStatus *lut_input(OrtKernelContext *context, size_t index, LutTensor *tensor) {
    size_t inputs;
    const OrtValue *value = NULL;
    LUT_TRY(lut_ort->KernelContext_GetInputCount(context, &inputs));
    if (index < inputs) LUT_TRY(lut_ort->KernelContext_GetInput(context, index, &value));
    tensor->present = value != NULL;
    tensor->data = NULL;
    tensor->rank = tensor->count = 0;
    if (!value) return NULL;

    /* Version 17 has no accessor for constant data. */
    void *data;
    LUT_TRY(lut_ort->GetTensorMutableData((OrtValue *)value, &data));
    tensor->data = data;
    OrtTensorTypeAndShapeInfo *shape;
    LUT_TRY(lut_ort->GetTensorTypeAndShape(value, &shape));
    OrtStatus *status = read_shape(shape, tensor);
    lut_ort->ReleaseTensorTypeAndShapeInfo(shape);
    return status;
}

OrtStatus *lut_inputs(OrtKernelContext *context, size_t count, LutTensor *tensors) {
    for (size_t index = 0; index < count; index++)
        LUT_TRY(lut_input(context, index, &tensors[index]));
    return NULL;
}

OrtStatus *lut_output_at(OrtKernelContext *context, size_t index, const int64_t *dims, size_t rank,
                         float **data) {
    size_t outputs;
    OrtValue *value = NULL;
    void *memory = NULL;
    LUT_TRY(lut_ort->KernelContext_GetOutputCount(context, &outputs));
    if (index < outputs)
        LUT_TRY(lut_ort->KernelContext_GetOutput(context, index, dims, rank, &value));
    if (!value && index == 0) return lut_error("the node has no output");
    if (value) LUT_TRY(lut_ort->GetTensorMutableData(value, &memory));
    *data = memory;
    return NULL;
}

OrtStatus *lut_output(OrtKernelContext *context, const int64_t *dims, size_t rank, float **data) {
    return lut_output_at(context, 0, dims, rank, data);
}

OrtStatus *lut_parallel_for(OrtKernelContext *context, void (*task)(void *job, size_t index),
                            size_t tasks, void *job) {
    if (tasks > 1) return lut_ort->KernelContext_ParallelFor(context, task, tasks, 0, job);
    if (tasks == 1) task(job, 0);
    return NULL;
}
