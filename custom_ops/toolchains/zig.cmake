# Linux, Windows or macOS from any of them, with Zig's clang and the C libraries that it carries.
# -DZIG=PATH names the program, and -DZIG_TARGET a target such as aarch64-macos.13.0.
set(CMAKE_TRY_COMPILE_PLATFORM_VARIABLES ZIG ZIG_TARGET)
set(CMAKE_C_COMPILER "${ZIG}" cc -target "${ZIG_TARGET}" -mcpu=baseline)
# Or CMake's trial programs make Zig build a second, debugging copy of each C library.
set(CMAKE_C_FLAGS_INIT "-O2 -g0 -fPIC")
string(REGEX MATCH "^[^-]+" CMAKE_SYSTEM_PROCESSOR "${ZIG_TARGET}")

if(ZIG_TARGET MATCHES "-windows")
  set(CMAKE_SYSTEM_NAME Windows)
elseif(ZIG_TARGET MATCHES "-macos")
  set(CMAKE_SYSTEM_NAME Darwin)
  # CMake demands Apple's tool, and has no use for it if the library is linked under its final name.
  set(CMAKE_INSTALL_NAME_TOOL unused)
  set(CMAKE_BUILD_WITH_INSTALL_NAME_DIR ON)
  set(CMAKE_BUILD_WITH_INSTALL_RPATH ON)
else()
  set(CMAKE_SYSTEM_NAME Linux)
endif()
