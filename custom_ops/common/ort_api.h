/* The part of ONNX Runtime's C API, version 17, that this project calls.
 *
 * The API is an append-only table of function pointers, so a slot's position never changes.
 * tools/native/check_slots.py compares every position, signature and constant with Microsoft's. */
#ifndef ONNXLUT_ORT_API_H
#define ONNXLUT_ORT_API_H

#include <stddef.h>
#include <stdint.h>

#define ORT_API_VERSION 17

#ifdef _WIN32
#define ORT_CALL __stdcall
typedef wchar_t OrtPathChar;
#else
#define ORT_CALL
typedef char OrtPathChar;
#endif

typedef struct OrtApi OrtApi;
typedef struct OrtApiBase OrtApiBase;
typedef struct OrtCustomOp OrtCustomOp;
typedef struct OrtCustomOpDomain OrtCustomOpDomain;
typedef struct OrtEnv OrtEnv;
typedef struct OrtKernelContext OrtKernelContext;
typedef struct OrtKernelInfo OrtKernelInfo;
typedef struct OrtMemoryInfo OrtMemoryInfo;
typedef struct OrtRunOptions OrtRunOptions;
typedef struct OrtSession OrtSession;
typedef struct OrtSessionOptions OrtSessionOptions;
typedef struct OrtStatus OrtStatus;
typedef struct OrtTensorTypeAndShapeInfo OrtTensorTypeAndShapeInfo;
typedef struct OrtValue OrtValue;

typedef enum { ORT_INVALID_ARGUMENT = 2 } OrtErrorCode;
typedef enum { ORT_LOGGING_LEVEL_FATAL = 4 } OrtLoggingLevel;
typedef enum { OrtDeviceAllocator = 0 } OrtAllocatorType;
typedef enum { OrtMemTypeDefault = 0 } OrtMemType;
typedef enum {
    INPUT_OUTPUT_REQUIRED = 0,
    INPUT_OUTPUT_OPTIONAL = 1
} OrtCustomOpInputOutputCharacteristic;
typedef enum {
    ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT = 1,
    ONNX_TENSOR_ELEMENT_DATA_TYPE_INT8 = 3,
    ONNX_TENSOR_ELEMENT_DATA_TYPE_INT16 = 5,
    ONNX_TENSOR_ELEMENT_DATA_TYPE_INT32 = 6,
    ONNX_TENSOR_ELEMENT_DATA_TYPE_INT64 = 7,
    ONNX_TENSOR_ELEMENT_DATA_TYPE_BOOL = 9,
    ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT16 = 10
} ONNXTensorElementDataType;

/* clang-format off */
#define ORT_SLOT(result, name, ...) result (ORT_CALL *name)(__VA_ARGS__)
#define ORT_SKIP(first, last) void (*skipped_##first[(last) - (first) + 1])(void)

struct OrtApiBase {
    ORT_SLOT(const OrtApi *, GetApi, uint32_t version);
    ORT_SLOT(const char *, GetVersionString, void);
};

struct OrtApi {
    ORT_SLOT(OrtStatus *, CreateStatus, OrtErrorCode, const char *message);
    ORT_SKIP(1, 1);
    ORT_SLOT(const char *, GetErrorMessage, const OrtStatus *);
    ORT_SLOT(OrtStatus *, CreateEnv, OrtLoggingLevel, const char *log_id, OrtEnv **);
    ORT_SKIP(4, 5);
    ORT_SLOT(OrtStatus *, DisableTelemetryEvents, const OrtEnv *);
    ORT_SLOT(OrtStatus *, CreateSession, const OrtEnv *, const OrtPathChar *model, const OrtSessionOptions *, OrtSession **);
    ORT_SLOT(OrtStatus *, CreateSessionFromArray, const OrtEnv *, const void *model, size_t size, const OrtSessionOptions *, OrtSession **);
    ORT_SLOT(OrtStatus *, Run, OrtSession *, const OrtRunOptions *, const char *const *input_names, const OrtValue *const *inputs, size_t input_count, const char *const *output_names, size_t output_count, OrtValue **outputs);
    ORT_SLOT(OrtStatus *, CreateSessionOptions, OrtSessionOptions **);
    ORT_SKIP(11, 23);
    ORT_SLOT(OrtStatus *, SetIntraOpNumThreads, OrtSessionOptions *, int);
    ORT_SKIP(25, 25);
    ORT_SLOT(OrtStatus *, CreateCustomOpDomain, const char *name, OrtCustomOpDomain **);
    ORT_SLOT(OrtStatus *, CustomOpDomain_Add, OrtCustomOpDomain *, const OrtCustomOp *);
    ORT_SLOT(OrtStatus *, AddCustomOpDomain, OrtSessionOptions *, OrtCustomOpDomain *);
    ORT_SKIP(29, 48);
    ORT_SLOT(OrtStatus *, CreateTensorWithDataAsOrtValue, const OrtMemoryInfo *, void *data, size_t size, const int64_t *dims, size_t rank, ONNXTensorElementDataType, OrtValue **);
    ORT_SKIP(50, 50);
    ORT_SLOT(OrtStatus *, GetTensorMutableData, OrtValue *, void **);
    ORT_SKIP(52, 60);
    ORT_SLOT(OrtStatus *, GetDimensionsCount, const OrtTensorTypeAndShapeInfo *, size_t *);
    ORT_SLOT(OrtStatus *, GetDimensions, const OrtTensorTypeAndShapeInfo *, int64_t *dims, size_t rank);
    ORT_SKIP(63, 63);
    ORT_SLOT(OrtStatus *, GetTensorShapeElementCount, const OrtTensorTypeAndShapeInfo *, size_t *);
    ORT_SLOT(OrtStatus *, GetTensorTypeAndShape, const OrtValue *, OrtTensorTypeAndShapeInfo **);
    ORT_SKIP(66, 68);
    ORT_SLOT(OrtStatus *, CreateCpuMemoryInfo, OrtAllocatorType, OrtMemType, OrtMemoryInfo **);
    ORT_SKIP(70, 84);
    ORT_SLOT(OrtStatus *, KernelInfoGetAttribute_float, const OrtKernelInfo *, const char *name, float *);
    ORT_SLOT(OrtStatus *, KernelInfoGetAttribute_int64, const OrtKernelInfo *, const char *name, int64_t *);
    ORT_SLOT(OrtStatus *, KernelInfoGetAttribute_string, const OrtKernelInfo *, const char *name, char *, size_t *size);
    ORT_SLOT(OrtStatus *, KernelContext_GetInputCount, const OrtKernelContext *, size_t *);
    ORT_SLOT(OrtStatus *, KernelContext_GetOutputCount, const OrtKernelContext *, size_t *);
    ORT_SLOT(OrtStatus *, KernelContext_GetInput, const OrtKernelContext *, size_t index, const OrtValue **);
    ORT_SLOT(OrtStatus *, KernelContext_GetOutput, OrtKernelContext *, size_t index, const int64_t *dims, size_t rank, OrtValue **);
    ORT_SLOT(void, ReleaseEnv, OrtEnv *);
    ORT_SLOT(void, ReleaseStatus, OrtStatus *);
    ORT_SLOT(void, ReleaseMemoryInfo, OrtMemoryInfo *);
    ORT_SLOT(void, ReleaseSession, OrtSession *);
    ORT_SLOT(void, ReleaseValue, OrtValue *);
    ORT_SKIP(97, 98);
    ORT_SLOT(void, ReleaseTensorTypeAndShapeInfo, OrtTensorTypeAndShapeInfo *);
    ORT_SLOT(void, ReleaseSessionOptions, OrtSessionOptions *);
    ORT_SLOT(void, ReleaseCustomOpDomain, OrtCustomOpDomain *);
    ORT_SKIP(102, 129);
    ORT_SLOT(OrtStatus *, AddSessionConfigEntry, OrtSessionOptions *, const char *key, const char *value);
    ORT_SKIP(131, 161);
    ORT_SLOT(OrtStatus *, KernelInfoGetAttributeArray_float, const OrtKernelInfo *, const char *name, float *, size_t *count);
    ORT_SLOT(OrtStatus *, KernelInfoGetAttributeArray_int64, const OrtKernelInfo *, const char *name, int64_t *, size_t *count);
    ORT_SKIP(164, 227);
    ORT_SLOT(OrtStatus *, RegisterCustomOpsLibrary_V2, OrtSessionOptions *, const OrtPathChar *library);
    ORT_SKIP(229, 273);
    ORT_SLOT(OrtStatus *, KernelContext_ParallelFor, const OrtKernelContext *, void (*task)(void *, size_t), size_t tasks, size_t batches, void *job);
};

struct OrtCustomOp {
    uint32_t version;
    ORT_SKIP(0, 0);
    ORT_SLOT(const char *, GetName, const OrtCustomOp *);
    ORT_SLOT(const char *, GetExecutionProviderType, const OrtCustomOp *);
    ORT_SLOT(ONNXTensorElementDataType, GetInputType, const OrtCustomOp *, size_t index);
    ORT_SLOT(size_t, GetInputTypeCount, const OrtCustomOp *);
    ORT_SLOT(ONNXTensorElementDataType, GetOutputType, const OrtCustomOp *, size_t index);
    ORT_SLOT(size_t, GetOutputTypeCount, const OrtCustomOp *);
    ORT_SKIP(7, 7);
    ORT_SLOT(void, KernelDestroy, void *kernel);
    ORT_SLOT(OrtCustomOpInputOutputCharacteristic, GetInputCharacteristic, const OrtCustomOp *, size_t index);
    ORT_SLOT(OrtCustomOpInputOutputCharacteristic, GetOutputCharacteristic, const OrtCustomOp *, size_t index);
    ORT_SLOT(OrtMemType, GetInputMemoryType, const OrtCustomOp *, size_t index);
    ORT_SKIP(12, 15);
    ORT_SLOT(OrtStatus *, CreateKernelV2, const OrtCustomOp *, const OrtApi *, const OrtKernelInfo *, void **kernel);
    ORT_SLOT(OrtStatus *, KernelComputeV2, void *kernel, OrtKernelContext *);
    ORT_SKIP(18, 20);
};
/* clang-format on */

/* In libonnxruntime: for programs, since the ops are handed its result. */
const OrtApiBase *ORT_CALL OrtGetApiBase(void);

#endif
