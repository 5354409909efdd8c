/* The entry points: presents each LutOp to ONNX Runtime as an OrtCustomOp. */
#if defined(ONNXLUT_SHARED) && defined(_WIN32)
#define ONNXLUT_EXPORT __declspec(dllexport)
#elif defined(__GNUC__)
#define ONNXLUT_EXPORT __attribute__((visibility("default")))
#endif
#include "onnxlut_ops.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#ifdef _MSC_VER
#include <intrin.h>
#endif

#include "common/binding.h"
#include "common/lifetime.h"

/* Every op in the library, by the name of its LutOp. A build may define a shorter list. */
#ifndef ONNXLUT_OPS
/* clang-format off */
#define ONNXLUT_OPS \
    OP(lut_attention_op) \
    OP(lut_group_query_op) \
    OP(lut_group_query_half_op) \
    OP(lut_self_attention_op) \
    OP(lut_embedding_op) \
    OP(lut_linear_op) \
    OP(lut_mlp_op) \
    OP(lut_softmax_op)
/* clang-format on */
#endif

typedef struct {
    OrtCustomOp base; /* first, so that a pointer to it is a pointer to the whole */
    const LutOp *op;
} Adapter;

typedef struct {
    const LutOp *op;
    void *state;
} Node;

static const LutOp *op_of(const OrtCustomOp *base) {
    return ((const Adapter *)base)->op;
}

static OrtStatus *name_failure(const LutOp *op, OrtStatus *status) {
    if (!status) return NULL;
    OrtStatus *named = lut_error("ai.onnxlut::%s: %s", op->name, lut_ort->GetErrorMessage(status));
    lut_ort->ReleaseStatus(status);
    return named;
}

/* The best instruction set, or the one that ONNXLUT_KERNEL names. */
static OrtStatus *choose_isa(LutIsa *chosen) {
    const char *wanted = getenv("ONNXLUT_KERNEL");
    char offered[64] = "";
    for (int i = LUT_ISA_COUNT - 1; i >= 0; i--) {
        *chosen = (LutIsa)i;
        if (!lut_cpu_runs(*chosen)) continue;
        if (!wanted || !*wanted || strcmp(wanted, lut_isa_name(*chosen)) == 0) return NULL;
        size_t used = strlen(offered);
        snprintf(offered + used, sizeof offered - used, " %s", lut_isa_name(*chosen));
    }
    return lut_error("ONNXLUT_KERNEL is '%.32s', but this CPU runs only:%s", wanted, offered);
}

static void ORT_CALL destroy_node(void *kernel) {
    Node *node = kernel;
    if (!node) return;
    if (node->state && node->op->destroy) node->op->destroy(node->state);
    free(node->state);
    free(node);
}

static OrtStatus *ORT_CALL create_node(const OrtCustomOp *base, const OrtApi *api,
                                       const OrtKernelInfo *info, void **kernel) {
    (void)api;
    const LutOp *op = op_of(base);
    LutIsa isa;
    *kernel = NULL;
    LUT_TRY(name_failure(op, choose_isa(&isa)));
    Node *node = malloc(sizeof *node);
    if (node) *node = (Node){op, calloc(1, op->state_size)};
    OrtStatus *status =
        node && node->state ? op->create(node->state, info, isa) : lut_error("out of memory");
    if (status)
        destroy_node(node);
    else
        *kernel = node;
    return name_failure(op, status);
}

static OrtStatus *ORT_CALL compute_node(void *kernel, OrtKernelContext *context) {
    const Node *node = kernel;
    return name_failure(node->op, node->op->compute(node->state, context));
}

static const char *ORT_CALL name(const OrtCustomOp *base) {
    return op_of(base)->name;
}

static const char *ORT_CALL provider(const OrtCustomOp *base) {
    (void)base;
    return "CPUExecutionProvider";
}

static size_t ORT_CALL input_count(const OrtCustomOp *base) {
    return op_of(base)->inputs;
}

static ONNXTensorElementDataType ORT_CALL input_type(const OrtCustomOp *base, size_t index) {
    return op_of(base)->input_types[index];
}

static OrtCustomOpInputOutputCharacteristic ORT_CALL input_need(const OrtCustomOp *base,
                                                                size_t index) {
    return index < op_of(base)->required_inputs ? INPUT_OUTPUT_REQUIRED : INPUT_OUTPUT_OPTIONAL;
}

static OrtMemType ORT_CALL input_memory(const OrtCustomOp *base, size_t index) {
    (void)base, (void)index;
    return OrtMemTypeDefault;
}

static size_t ORT_CALL output_count(const OrtCustomOp *base) {
    return 1 + op_of(base)->optional_outputs;
}

static ONNXTensorElementDataType ORT_CALL output_type(const OrtCustomOp *base, size_t index) {
    return index && op_of(base)->optional_halves ? ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT16
                                                 : ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT;
}

static OrtCustomOpInputOutputCharacteristic ORT_CALL output_need(const OrtCustomOp *base,
                                                                 size_t index) {
    (void)base;
    return index ? INPUT_OUTPUT_OPTIONAL : INPUT_OUTPUT_REQUIRED;
}

#define DECLARE(op) extern const LutOp op;
#define ADAPT(op)                                                                                  \
    {{.version = ORT_API_VERSION,                                                                  \
      .GetName = name,                                                                             \
      .GetExecutionProviderType = provider,                                                        \
      .GetInputType = input_type,                                                                  \
      .GetInputTypeCount = input_count,                                                            \
      .GetOutputType = output_type,                                                                \
      .GetOutputTypeCount = output_count,                                                          \
      .KernelDestroy = destroy_node,                                                               \
      .GetInputCharacteristic = input_need,                                                        \
      .GetOutputCharacteristic = output_need,                                                      \
      .GetInputMemoryType = input_memory,                                                          \
      .CreateKernelV2 = create_node,                                                               \
      .KernelComputeV2 = compute_node},                                                            \
     &op},

#define OP DECLARE
ONNXLUT_OPS
#undef OP
#define OP ADAPT
static const Adapter adapters[] = {ONNXLUT_OPS};

/* A domain must outlive its sessions, so the process keeps the first one made. Returns that one. */
static OrtCustomOpDomain *keep_first(OrtCustomOpDomain *domain) {
    static void *kept;
#ifdef _MSC_VER
    void *earlier = _InterlockedCompareExchangePointer(&kept, domain, NULL);
#else
    void *earlier = __sync_val_compare_and_swap(&kept, NULL, (void *)domain);
#endif
    if (!earlier) return domain;
    lut_ort->ReleaseCustomOpDomain(domain);
    return earlier;
}

OrtStatus *ONNXLUT_CALL OnnxlutRegisterOps(OrtSessionOptions *options, const OrtApiBase *base) {
    const OrtApi *api = base->GetApi(ORT_API_VERSION);
    if (!api)
        return base->GetApi(1)->CreateStatus(ORT_INVALID_ARGUMENT,
                                             "ai.onnxlut needs ONNX Runtime 1.17 or later");
    if (lut_ort != api) lut_ort = api; /* other sessions may be reading it */
    lut_stay_loaded();

    OrtCustomOpDomain *domain;
    LUT_TRY(api->CreateCustomOpDomain("ai.onnxlut", &domain));
    for (size_t i = 0; i < sizeof adapters / sizeof *adapters; i++) {
        OrtStatus *status = api->CustomOpDomain_Add(domain, &adapters[i].base);
        if (status) {
            api->ReleaseCustomOpDomain(domain);
            return status;
        }
    }
    return api->AddCustomOpDomain(options, keep_first(domain));
}

#ifdef ONNXLUT_SHARED
ONNXLUT_EXPORT OrtStatus *ONNXLUT_CALL RegisterCustomOps(OrtSessionOptions *options,
                                                         const OrtApiBase *base) {
    return OnnxlutRegisterOps(options, base);
}
#endif
