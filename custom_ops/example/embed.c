/* Prints the sentence embedding of a rewritten MiniLM, with the custom ops linked in.
 *
 *     embed minilm.ort 101 7592 2088 102
 */
#include <stdio.h>
#include <stdlib.h>

#include "common/ort_api.h" /* an app has ONNX Runtime's own onnxruntime_c_api.h */
#include "onnxlut_ops.h"

enum { INPUTS = 3, MAX_TOKENS = 512 };

static const OrtApi *ort;

static void check(OrtStatus *status) {
    if (!status) return;
    fprintf(stderr, "embed: %s\n", ort->GetErrorMessage(status));
    exit(1);
}

static OrtSession *load(const OrtEnv *env, const char *path) {
    OrtSessionOptions *options;
    OrtSession *session;
    check(ort->CreateSessionOptions(&options));
    check(ort->SetIntraOpNumThreads(options, 1));
    check(OnnxlutRegisterOps(options, OrtGetApiBase())); /* the one line that onnxlut adds */
    check(ort->CreateSession(env, path, options, &session));
    ort->ReleaseSessionOptions(options);
    return session;
}

static OrtValue *run(OrtSession *session, char **tokens, size_t count) {
    static const char *const names[INPUTS] = {"input_ids", "attention_mask", "token_type_ids"};
    static const char *const output_name = "last_hidden_state";
    int64_t data[INPUTS][MAX_TOKENS] = {{0}};
    for (size_t i = 0; i < count; i++)
        data[0][i] = atoi(tokens[i]), data[1][i] = 1;

    const int64_t dims[] = {1, (int64_t)count};
    OrtMemoryInfo *memory;
    OrtValue *inputs[INPUTS], *output = NULL;
    check(ort->CreateCpuMemoryInfo(OrtDeviceAllocator, OrtMemTypeDefault, &memory));
    for (int i = 0; i < INPUTS; i++)
        check(ort->CreateTensorWithDataAsOrtValue(memory, data[i], count * sizeof(int64_t), dims, 2,
                                                  ONNX_TENSOR_ELEMENT_DATA_TYPE_INT64, &inputs[i]));
    check(ort->Run(session, NULL, names, (const OrtValue *const *)inputs, INPUTS, &output_name, 1,
                   &output));
    for (int i = 0; i < INPUTS; i++)
        ort->ReleaseValue(inputs[i]);
    ort->ReleaseMemoryInfo(memory);
    return output;
}

static void print_mean_over_tokens(OrtValue *states, size_t tokens) {
    OrtTensorTypeAndShapeInfo *shape;
    size_t count;
    void *data;
    check(ort->GetTensorTypeAndShape(states, &shape));
    check(ort->GetTensorShapeElementCount(shape, &count));
    check(ort->GetTensorMutableData(states, &data));
    ort->ReleaseTensorTypeAndShapeInfo(shape);
    const size_t width = count / tokens;
    for (size_t channel = 0; channel < width; channel++) {
        double sum = 0;
        for (size_t token = 0; token < tokens; token++)
            sum += ((const float *)data)[token * width + channel];
        printf("%.7g\n", sum / (double)tokens);
    }
}

int main(int argc, char **argv) {
    if (argc < 3 || argc > 2 + MAX_TOKENS) {
        fprintf(stderr, "usage: embed MODEL TOKEN_ID... (at most %d)\n", MAX_TOKENS);
        return 2;
    }
    ort = OrtGetApiBase()->GetApi(ORT_API_VERSION);
    if (!ort) return 1; /* ONNX Runtime has said that it is too old */

    OrtEnv *env;
    check(ort->CreateEnv(ORT_LOGGING_LEVEL_FATAL, "embed", &env));
    check(ort->DisableTelemetryEvents(env));
    OrtSession *session = load(env, argv[1]);
    OrtValue *states = run(session, argv + 2, (size_t)argc - 2);
    print_mean_over_tokens(states, (size_t)argc - 2);
    ort->ReleaseValue(states);
    ort->ReleaseSession(session);
    ort->ReleaseEnv(env);
    return 0;
}
