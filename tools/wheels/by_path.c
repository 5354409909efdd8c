/* Linked with tests/custom_ops/run_cases.c in place of the ops, this loads them as an app would: ONNX
 * Runtime opens the library that ONNXLUT_LIBRARY names. */
#include <stdbool.h>
#include <stdlib.h>

#include "common/ort_api.h"
#include "onnxlut_ops.h"

#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
#include <stdio.h>
#include <windows.h>

#define LIBRARY _wgetenv(L"ONNXLUT_LIBRARY")
#define IS_LOADED(path) (GetModuleHandleW(path) != NULL)

__attribute__((constructor)) static void read_stdin_as_bytes(void) {
    _setmode(_fileno(stdin), _O_BINARY);
}
#else
#include <dlfcn.h>

#define LIBRARY getenv("ONNXLUT_LIBRARY")
#define IS_LOADED(path) (dlopen(path, RTLD_LAZY | RTLD_NOLOAD) != NULL)
#endif

OrtStatus *ONNXLUT_CALL OnnxlutRegisterOps(OrtSessionOptions *options, const OrtApiBase *base) {
    const OrtApi *ort = base->GetApi(ORT_API_VERSION);
    static bool tried;
    if (!tried) {
        OrtSessionOptions *brief;
        OrtStatus *status = ort->CreateSessionOptions(&brief);
        if (status || (status = ort->RegisterCustomOpsLibrary_V2(brief, LIBRARY))) return status;
        ort->ReleaseSessionOptions(brief);
        if (!IS_LOADED(LIBRARY))
            return ort->CreateStatus(ORT_INVALID_ARGUMENT, "the library went with its options");
        tried = true;
    }
    return ort->RegisterCustomOpsLibrary_V2(options, LIBRARY);
}
