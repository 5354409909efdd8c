#include "common/lifetime.h"

#if defined(ONNXLUT_SHARED) && defined(_WIN32)
#define WIN32_LEAN_AND_MEAN
#include <windows.h>

void lut_stay_loaded(void) {
    static const WCHAR inside[1] = {0};
    HMODULE module;
    GetModuleHandleExW(GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | GET_MODULE_HANDLE_EX_FLAG_PIN,
                       inside, &module);
}

#elif defined(ONNXLUT_SHARED) && defined(__APPLE__)
#include <dlfcn.h>

void lut_stay_loaded(void) {
    static char inside;
    Dl_info found;
    if (dladdr(&inside, &found)) dlopen(found.dli_fname, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE);
}

#else

/* On Linux and Android a linker flag does it: see CMakeLists.txt. */
void lut_stay_loaded(void) {}

#endif
