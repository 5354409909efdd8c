cmake_minimum_required(VERSION 3.18...3.31)
project(onnxlut_ops LANGUAGES NONE)

if(SKBUILD AND NOT "$ENV{ONNXLUT_NEED_LIBRARY}")
  # The Python package is useful without the library, so a missing compiler must not stop pip.
  include(CheckLanguage)
  check_language(C)
  if(NOT CMAKE_C_COMPILER)
    message(WARNING "No working C compiler: onnxlut will have only its graph back end.")
    install(CODE "")
    return()
  endif()
endif()
enable_language(C)

option(ONNXLUT_WERROR "Treat warnings as errors" OFF)
if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR) # Inside another project, these are its choices.
  option(BUILD_SHARED_LIBS "Build a library to load by path; OFF builds one to link in" ON)
  if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
    set(CMAKE_BUILD_TYPE Release)
  endif()
endif()

# A folder for each op. A new one needs only its line in register.c.
file(GLOB sources CONFIGURE_DEPENDS RELATIVE "${PROJECT_SOURCE_DIR}" */*.c)
list(FILTER sources EXCLUDE REGEX "^example/")
add_library(onnxlut_ops register.c ${sources})
target_include_directories(onnxlut_ops PUBLIC include PRIVATE .)
set_target_properties(onnxlut_ops PROPERTIES
  PREFIX lib
  C_STANDARD 11
  C_EXTENSIONS OFF
  C_VISIBILITY_PRESET hidden
  POSITION_INDEPENDENT_CODE ON
  DEFINE_SYMBOL ONNXLUT_SHARED
)

set(ONNXLUT_OPS "" CACHE STRING "The ops to keep, such as attention;linear;mlp. Empty keeps them all.")
if(ONNXLUT_OPS)
  file(READ register.c known)
  foreach(op IN LISTS ONNXLUT_OPS)
    if(NOT known MATCHES "OP\\(lut_${op}_op\\)")
      message(FATAL_ERROR "ONNXLUT_OPS names '${op}', and register.c has no lut_${op}_op.")
    endif()
    string(APPEND kept "OP(lut_${op}_op)")
  endforeach()
  set_source_files_properties(register.c PROPERTIES COMPILE_DEFINITIONS "ONNXLUT_OPS=${kept}")
  # The linker then drops the others.
  if(NOT MSVC)
    target_link_options(onnxlut_ops PRIVATE LINKER:$<IF:$<PLATFORM_ID:Darwin,iOS>,-dead_strip,--gc-sections>)
  endif()
endif()

# A fused multiply-add rounds once where the graph and the NumPy model round twice.
if(MSVC)
  target_compile_options(onnxlut_ops PRIVATE /W3 /fp:precise $<$<BOOL:${ONNXLUT_WERROR}>:/WX>)
  target_compile_definitions(onnxlut_ops PRIVATE _CRT_SECURE_NO_WARNINGS)
else()
  target_compile_options(onnxlut_ops PRIVATE
    -fno-fast-math -ffp-contract=off
    -Wall -Wextra -Wpedantic -Wshadow -Wconversion $<$<BOOL:${ONNXLUT_WERROR}>:-Werror>)
  # The kernels unroll their own loops; more adds half to their size and nothing to their speed.
  target_compile_options(onnxlut_ops PRIVATE -fno-unroll-loops $<$<CONFIG:Release>:-O2>)
  # An Intel Mac keeps jump tables among the code, where a disassembler can take them for divisions.
  target_compile_options(onnxlut_ops PRIVATE $<$<PLATFORM_ID:Darwin>:-fno-jump-tables>)
  # Without this, GCC copies every NEON sum twice a step.
  list(FILTER sources INCLUDE REGEX "^(attention|linear)/kernel_neon")
  set_source_files_properties(${sources}
    PROPERTIES COMPILE_OPTIONS $<$<C_COMPILER_ID:GNU>:-fno-tree-pre>)
  # GCC's first scheduling pass hoists products until the sums no longer fit in registers.
  set_property(SOURCE linear/kernel_neon_bytes.c
    APPEND PROPERTY COMPILE_OPTIONS $<$<C_COMPILER_ID:GNU>:-fno-schedule-insns>)
endif()

if(BUILD_SHARED_LIBS AND CMAKE_SYSTEM_NAME MATCHES "Linux|Android")
  # ONNX Runtime unloads a library with its session options, which a session may outlive.
  target_link_options(onnxlut_ops PRIVATE LINKER:-z,nodelete)
endif()

if(SKBUILD)
  install(TARGETS onnxlut_ops LIBRARY DESTINATION onnxlut/lib RUNTIME DESTINATION onnxlut/lib)
else()
  install(TARGETS onnxlut_ops)
  install(FILES include/onnxlut_ops.h TYPE INCLUDE)
endif()
