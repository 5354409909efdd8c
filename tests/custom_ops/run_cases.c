/* Runs the cases of write_cases.py from stdin, with the ops linked in: under the sanitizers, and
 * under an emulator. Every tensor has an allocation of exactly its size, so that no overrun hides
 * in ONNX Runtime's arena. */
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/ort_api.h"
#include "onnxlut_ops.h"

enum { MAX_INPUTS = 20, MAX_RANK = 8 };

typedef struct {
    char kind[8], name[64];
    size_t size, rank;
    int type;
    int64_t dims[MAX_RANK];
    void *data;
} Record;

static const OrtApi *ort;
static OrtEnv *env;
static OrtMemoryInfo *memory;

static void require(bool condition, const char *message) {
    if (condition) return;
    fprintf(stderr, "run_cases: %s\n", message);
    exit(2);
}

static void check(OrtStatus *status) {
    require(!status, status ? ort->GetErrorMessage(status) : "");
}

static bool read_record(Record *r) {
    int fields = scanf("%7s %63s %zu %d %zu", r->kind, r->name, &r->size, &r->type, &r->rank);
    if (fields == EOF) return false;
    require(fields == 5 && r->rank <= MAX_RANK, "bad record");
    for (size_t i = 0; i < r->rank; i++) {
        long long size;
        require(scanf("%lld", &size) == 1, "bad shape");
        r->dims[i] = size;
    }
    r->data = malloc(r->size);
    require(getchar() == '\n' && fread(r->data, 1, r->size, stdin) == r->size, "short record");
    return true;
}

static OrtStatus *load(const Record *model, OrtSession **session) {
    OrtSessionOptions *options;
    check(ort->CreateSessionOptions(&options));
    check(ort->SetIntraOpNumThreads(options, 2));
    check(ort->AddSessionConfigEntry(options, "session.intra_op.allow_spinning", "0"));
    check(OnnxlutRegisterOps(options, OrtGetApiBase()));
    OrtStatus *status =
        ort->CreateSessionFromArray(env, model->data, model->size, options, session);
    ort->ReleaseSessionOptions(options);
    return status;
}

static bool is_our_error(OrtStatus *status) {
    bool ours = status && strstr(ort->GetErrorMessage(status), "ai.onnxlut::");
    ort->ReleaseStatus(status);
    return ours;
}

static bool is_refused(const Record *model) {
    OrtSession *session = NULL;
    bool refused = is_our_error(load(model, &session));
    ort->ReleaseSession(session);
    return refused;
}

static OrtValue *as_tensor(const Record *r, void *data) {
    OrtValue *value;
    check(ort->CreateTensorWithDataAsOrtValue(memory, data, r->size, r->dims, r->rank,
                                              (ONNXTensorElementDataType)r->type, &value));
    return value;
}

static bool gives(OrtSession *session, const Record *inputs, size_t count, const Record *expected) {
    const char *names[MAX_INPUTS], *output_name = expected->name;
    OrtValue *values[MAX_INPUTS];
    for (size_t i = 0; i < count; i++)
        names[i] = inputs[i].name, values[i] = as_tensor(&inputs[i], inputs[i].data);
    float *actual = memset(malloc(expected->size), 0x55, expected->size);
    const bool must_fail = !strcmp(expected->kind, "fail");
    OrtValue *output = must_fail ? NULL : as_tensor(expected, actual);
    OrtStatus *status = ort->Run(session, NULL, names, (const OrtValue *const *)values, count,
                                 &output_name, 1, &output);
    if (!must_fail) check(status);

    const float *wanted = expected->data;
    bool same = !must_fail || is_our_error(status);
    if (memcmp(actual, wanted, expected->size) != 0)
        for (size_t i = 0; i < expected->size / sizeof *actual; i++)
            same &= !memcmp(actual + i, wanted + i, sizeof *actual) ||
                    (isnan(actual[i]) && isnan(wanted[i]));
    ort->ReleaseValue(output);
    free(actual);
    for (size_t i = 0; i < count; i++)
        ort->ReleaseValue(values[i]), free(inputs[i].data);
    return same;
}

int main(void) {
    ort = OrtGetApiBase()->GetApi(ORT_API_VERSION);
    check(ort->CreateEnv(ORT_LOGGING_LEVEL_FATAL, "run_cases", &env));
    check(ort->DisableTelemetryEvents(env));
    check(ort->CreateCpuMemoryInfo(OrtDeviceAllocator, OrtMemTypeDefault, &memory));

    OrtSession *session = NULL;
    Record record, model = {0}, inputs[MAX_INPUTS];
    size_t count = 0, checked = 0, failed = 0;
    while (read_record(&record)) {
        if (!strcmp(record.kind, "input")) {
            require(count < MAX_INPUTS, "too many inputs");
            inputs[count++] = record;
            continue;
        }
        if (!strcmp(record.kind, "model")) {
            ort->ReleaseSession(session);
            model = record;
            check(load(&model, &session));
        } else {
            const bool refuse = !strcmp(record.kind, "refuse");
            checked++;
            if (refuse ? !is_refused(&record) : !gives(session, inputs, count, &record)) {
                printf("FAILED %s, rows of %lld\n", refuse ? record.name : model.name,
                       record.rank ? (long long)record.dims[record.rank - 1] : 0);
                failed++;
            }
            count = 0;
        }
        free(record.data);
    }
    printf("ONNX Runtime %s: %zu cases, %zu failed\n", OrtGetApiBase()->GetVersionString(), checked,
           failed);
    ort->ReleaseSession(session);
    ort->ReleaseMemoryInfo(memory);
    ort->ReleaseEnv(env);
    return failed > 0 || checked == 0;
}
