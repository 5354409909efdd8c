# Linux, Windows or macOS from any of them, with Zig's clang and the C libraries that it carries.
# -DZIG=PATH names the program, and -DZIG_TARGET a target such as aarch64-macos.13.0.
set(CMAKE_TRY_COMPILE_PLATFORM_VARIABLES ZIG ZIG_TARGET)
set(CMAKE_C_COMPILER "${ZIG}" cc -target "${ZIG_TARGET}" -mcpu=baseline)
string(REGEX MATCH "^[^-]+" CMAKE_SYSTEM_PROCESSOR "${ZIG_TARGET}")

if(ZIG_TARGET MATCHES "-windows")
  set(CMAKE_SYSTEM_NAME Windows)
elseif(ZIG_TARGET MATCHES "-macos")
  set(CMAKE_SYSTEM_NAME Darwin)
else()
  set(CMAKE_SYSTEM_NAME Linux)
endif()
