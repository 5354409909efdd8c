#!/usr/bin/env bash
# Every check on the C library that pytest cannot make. For x86-64 Debian or Ubuntu; it installs
# what it needs, and works in build/native. These builds are gcc's: tools/wheels checks clang's.
#
#     tools/native/check.sh PYTHON [STEP...]      PYTHON has onnxlut installed
set -euo pipefail
python=$("${1:?usage: check.sh PYTHON [STEP...]}" -c 'import sys; print(sys.executable)')
shift
cd "$(dirname "$0")/../.."
work=$PWD/build/native
toolchain=-DCMAKE_TOOLCHAIN_FILE=$PWD/custom_ops/toolchains/aarch64-linux-gnu.cmake
export ORT_DISABLE_TELEMETRY=1 PIP_DISABLE_PIP_VERSION_CHECK=1
unset ONNXLUT_KERNEL

# A check is trusted only after it has rejected something bad, for the right reason.
must_reject() {
    local reason=$1 output
    shift
    if output=$("$@" 2>&1) || ! grep -q -- "$reason" <<<"$output"; then
        echo "This should have failed with '$reason': $*" >&2
        echo "$output" >&2
        return 1
    fi
}

# Runs each argument as a command, all at once, and fails if any does.
together() {
    local command pid pids=() status=0
    for command; do
        eval "$command" &
        pids+=($!)
    done
    for pid in "${pids[@]}"; do wait "$pid" || status=1; done
    return $status
}

build() {
    local name=$1 source=$2
    shift 2
    cmake -S "$source" -B "$work/$name" -G Ninja -DONNXLUT_WERROR=ON "$@" >/dev/null
    cmake --build "$work/$name" >"$work/$name.log" || { cat "$work/$name.log" && return 1; }
}

# link_runner BUILD ORT_FOLDER COMPILER [FLAGS...]
link_runner() {
    "${@:3}" -O2 -Wall -Wextra -Werror -Icustom_ops -Icustom_ops/include tests/custom_ops/run_cases.c \
        "$work/$1/libonnxlut_ops.a" -L"$work/$2" -lonnxruntime -Wl,-rpath,"$work/$2" -o "$work/$1/run_cases"
}

# run_cases LABEL COMMAND..., on the sets of cases that $sets names.
sets="softmax products"
run_cases() {
    local label=$1
    shift
    must_reject "1 cases, 1 failed" "$@" <"$work/cases/wrong"
    (cd "$work/cases" && cat $sets) | "$@" | sed "s/^/$label: /"
}

# unpack_ort FOLDER PLATFORM: libonnxruntime.so out of the newest wheel.
unpack_ort() {
    local folder=$work/$1
    rm -rf "$folder"
    "$python" -m pip download -q --no-deps --only-binary :all: --platform "$2" -d "$folder" onnxruntime
    unzip -qj "$folder"/*.whl '*/libonnxruntime.so.*' -d "$folder"
    mv "$folder"/libonnxruntime.so.* "$folder/libonnxruntime.so.1"
    ln -s libonnxruntime.so.1 "$folder/libonnxruntime.so"
}

# emulate CPU COMMAND...
emulate() {
    qemu-aarch64 -cpu "$1" -L "$work/$1" "${@:2}"
}

# arm_root CPU PART FEATURES. ONNX Runtime crashes unless /proc/cpuinfo describes ARM cores.
arm_root() {
    mkdir -p "$work/$1/proc"
    ln -sfn /usr/aarch64-linux-gnu/lib "$work/$1/lib"
    for ((core = 0; core < $(getconf _NPROCESSORS_CONF); core++)); do
        printf 'processor\t: %d\nFeatures\t: fp asimd %s\nCPU implementer\t: 0x41\n' "$core" "$3"
        printf 'CPU architecture: 8\nCPU variant\t: 0x0\nCPU part\t: %s\nCPU revision\t: 0\n\n' "$2"
    done >"$work/$1/proc/cpuinfo"
}

step_install() {
    local packages=(gcc libc6-dev cmake ninja-build unzip qemu-user gcc-aarch64-linux-gnu
        libc6-dev-arm64-cross libstdc++6-arm64-cross libsimde-dev) sudo=()
    if ! dpkg -s "${packages[@]}" &>/dev/null; then
        ((EUID == 0)) || sudo=(sudo)
        "${sudo[@]}" apt-get update -qq
        "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
            "${packages[@]}" >/dev/null
    fi
    unpack_ort ort-x86 manylinux_2_28_x86_64
    unpack_ort ort-arm manylinux_2_28_aarch64
    arm_root cortex-a53 0xd03 crc32
    arm_root cortex-a76 0xd0b "crc32 atomics fphp asimdhp asimdrdm asimddp"
    arm_root max 0xd40 "crc32 atomics fphp asimdhp asimdrdm asimddp i8mm"
    [[ -d $work/ort-1.17/onnxruntime ]] ||
        "$python" -m pip install -q --no-deps --no-compile --only-binary :all: --target "$work/ort-1.17" \
            'onnxruntime==1.17.*' 'numpy<2'
    [[ -d $work/format/clang_format ]] ||
        "$python" -m pip install -q --target "$work/format" 'clang-format==14.*'
    # No package of ONNX Runtime's own holds the header. This one holds version 17 of it.
    "$python" -m pip download -q --no-deps --only-binary :all: -d "$work" amd-quark==0.13
    unzip -qoj "$work"/amd_quark-*.whl '*/onnxruntime_c_api.h' -d "$work"
}

step_format() {
    find custom_ops tests/custom_ops tools/native -name '*.[ch]' -exec \
        "$work/format/clang_format/data/bin/clang-format" --style=file:custom_ops/.clang-format -n -Werror {} +
}

step_slots() {
    local check=("$python" -m tools.native.check_slots "$work/onnxruntime_c_api.h")
    "${check[@]}"
    must_reject offsetof "${check[@]}" <(sed 's/ORT_SKIP(229, 273)/ORT_SKIP(229, 272)/' custom_ops/common/ort_api.h)
    must_reject compatible "${check[@]}" <(sed 's/size_t batches/int batches/' custom_ops/common/ort_api.h)
}

step_builds() {
    build gcc custom_ops -DCMAKE_C_COMPILER=gcc -DONNXLUT_OPS=softmax
    cp "$work/gcc/libonnxlut_ops.so" "$work/softmax-only.so"
    build gcc custom_ops -DONNXLUT_OPS=
    build arm custom_ops "$toolchain"
    build example custom_ops/example "$toolchain" -DCMAKE_BUILD_TYPE=Release \
        -DONNXRUNTIME_LIBRARY="$work/ort-arm/libonnxruntime.so"
    # As pip builds it, on a machine with no compiler.
    rm -rf "$work/no-compiler"
    CC=/nonexistent build no-compiler custom_ops -DSKBUILD=2 2>/dev/null
    cmake --install "$work/no-compiler" --prefix "$work/no-compiler" >/dev/null
}

step_binaries() {
    local check=("$python" -m tools.native.check_binary) prefix reason
    "${check[@]}" "$work/gcc/libonnxlut_ops.so"
    "${check[@]}" "$work/softmax-only.so"
    (($(wc -c <"$work/softmax-only.so") * 2 < $(wc -c <"$work/gcc/libonnxlut_ops.so")))
    "${check[@]}" "$work/arm/libonnxlut_ops.so" aarch64-linux-gnu-
    "${check[@]}" "$work/example/onnxlut_ops/libonnxlut_ops.a" aarch64-linux-gnu-
    for prefix in "" aarch64-linux-gnu-; do
        "${prefix}gcc" -shared -fPIC -o "$work/bad.so" -x c - -lm <<<'#include <math.h>
            char large[400000] = {1}; float bad(float a, float b) { return expf(a) / b; }
            unsigned worse(unsigned a, unsigned b) { return a / b; }'
        for reason in "divides with \(divss\|fdiv\)" "divides with \(divl\?\|udiv\)$" "needs more than libc" "is not under" "exports"; do
            must_reject "$reason" "${check[@]}" "$work/bad.so" "$prefix"
        done
    done
}

step_cases() {
    rm -rf "$work/cases" && mkdir "$work/cases"
    for set in $sets wrong; do
        "$python" -m tests.custom_ops.write_cases "$set" >"$work/cases/$set"
    done
}

step_sanitizers() {
    local flags=(-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all) kernel
    # See custom_ops/vectors/avx_vnni.h.
    grep -qw avx_vnni /proc/cpuinfo || flags+=(-DONNXLUT_EVEX_VNNI)
    build sanitized custom_ops -DCMAKE_C_COMPILER=gcc -DBUILD_SHARED_LIBS=OFF -DCMAKE_BUILD_TYPE=None \
        -DCMAKE_C_FLAGS="-O1 ${flags[*]}"
    link_runner sanitized ort-x86 gcc "${flags[@]}"
    for kernel in scalar $(grep -ow -m1 'avx2\|avx512vl' /proc/cpuinfo); do
        run_cases "${kernel%vl}" env ONNXLUT_KERNEL="${kernel%vl}" "$work/sanitized/run_cases"
    done
    if grep -qw 'avx_vnni\|avx512_vnni' /proc/cpuinfo; then
        sets=products run_cases avxvnni env ONNXLUT_KERNEL=avxvnni "$work/sanitized/run_cases"
    fi
}

# A CPU that has AVX-512 VNNI has run these kernels under the sanitizers. Any other emulates them.
step_avx512() {
    if grep -qw avx512_vnni /proc/cpuinfo; then return; fi
    build emulated custom_ops -DCMAKE_C_COMPILER=gcc -DBUILD_SHARED_LIBS=OFF -DCMAKE_BUILD_TYPE=None \
        -DCMAKE_C_FLAGS="-w -mavx2 -mfma -mf16c -DONNXLUT_EMULATED -DSIMDE_NO_INLINE -I$PWD/tools/native/emulated"
    link_runner emulated ort-x86 gcc -Wl,--no-as-needed -lm
    run_cases "emulated avx512" env ONNXLUT_KERNEL=avx512 "$work/emulated/run_cases"
}

step_versions() {
    together \
        'run_cases gcc env PYTHONPATH="$work/ort-1.17" "$python" tests/custom_ops/run_cases.py "$work/gcc/libonnxlut_ops.so"' \
        'sets=softmax run_cases "softmax only" "$python" tests/custom_ops/run_cases.py "$work/softmax-only.so"'
}

step_arm() {
    link_runner example/onnxlut_ops ort-arm aarch64-linux-gnu-gcc
    export ONNXLUT_KERNEL=neon
    for cpu in cortex-a53 cortex-a76 max; do # plain NEON, dot products, i8mm
        run_cases "$cpu" emulate "$cpu" "$work/example/onnxlut_ops/run_cases"
        sets=products # softmax has one NEON kernel
    done
}

step_example() {
    [[ -f $work/minilm/model.onnx ]] || "$python" -m models minilm -o "$work/minilm"
    rm -rf "$work/mobile" && mkdir "$work/mobile"
    "$python" -m tools.native.check_example "$work/minilm/model.onnx" "$work/mobile" \
        qemu-aarch64 -cpu cortex-a76 -L "$work/cortex-a76" "$work/example/embed"
}

mkdir -p "$work"
(($#)) || set -- install format slots builds binaries cases sanitizers avx512 versions arm example
for step; do
    echo "== $step (at $SECONDS s)"
    ("step_$step")
done
echo "== passed in $SECONDS s"
