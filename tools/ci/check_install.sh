#!/usr/bin/env bash
# Install as a user would, outside the checkout, and rewrite real models: from the wheel of `make wheels`
# with no compiler, from a git URL, and from source with no compiler.
#
#   tools/ci/check_install.sh MINILM_FOLDER [OTHER_MODEL.onnx ...]
set -euo pipefail
export ORT_DISABLE_TELEMETRY=1
unset PYTHONPATH
root=$(cd "$(dirname "$0")/../.." && pwd)
wheel=$(ls "$root"/dist/onnxlut-*manylinux*_"$(uname -m)".whl)
minilm=$(realpath "$1")
others=()
for model in "${@:2}"; do others+=("$(realpath "$model")"); done
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# Nothing but the new environment is on the PATH.
bare() {
    PATH=$work/env/bin "$@"
}

reinstall() {
    env/bin/pip install --quiet --no-compile --force-reinstall --no-deps "$@"
}

run_fused() {
    bare onnxlut rewrite "$minilm/model.onnx" --backend fused --strict -o fused.onnx
    grep -q LutAttention fused.onnx
    bare onnxlut verify "$minilm/model.onnx" fused.onnx --inputs "$root/tools/sentences.txt" \
        --tokenizer "$minilm/tokenizer.json" --html report.html >verdict
    grep PASS verdict
}

echo "== From the wheel, with no compiler"
"${PYTHON:-python3}" -m venv env
bare pip install --quiet --no-compile --only-binary :all: "${wheel}[text]"
run_fused
for model in ${others[@]+"${others[@]}"} "$minilm/model.onnx"; do
    bare onnxlut rewrite "$model" --method rexp --bits 8 --strict -o out.onnx >/dev/null
done
bare python "$root/tools/ci/check_embeddings.py" "$minilm" out.onnx

echo "== From a git URL"
reinstall "git+file://$root"
run_fused

echo "== From source, with no compiler"
env/bin/pip uninstall --quiet --yes onnxlut
(cd "$root" && CC=/no/compiler "$work"/env/bin/pip install ".[text]" --quiet --no-compile)
bare onnxlut rewrite "$minilm/model.onnx" --no-quantize -o out.onnx >/dev/null
status=0
bare onnxlut rewrite "$minilm/model.onnx" --backend op -o out.onnx 2>message || status=$?
grep "no C compiler" message
[ "$status" = 2 ]
