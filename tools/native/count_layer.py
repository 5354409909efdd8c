"""Count the instructions in one layer of MiniLM, fused and as ONNX Runtime quantizes it, under qemu.

An emulated CPU holds both to its instruction set. Run `tools/native/check.sh PYTHON install builds` first.

python -m tools.native.count_layer MINILM.onnx [CPU...]
"""

import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import onnx
import onnx.utils
from onnxruntime.quantization import quantize_dynamic

import onnxlut
from tools.common.qemu import counting

ROOT = Path(__file__).parents[2]
WORK = ROOT / "build/native"
CPUS = {"Haswell": "AVX2", "cortex-a53": "NEON", "cortex-a76": "NEON dot product", "max": "NEON i8mm"}
TOKENS = [str(2000 + 10 * n) for n in range(128)]
_LAYER_END = "/encoder/layer.0/output/LayerNorm/Add_1_output_0"
# These mark the start and the end of the example's function `run`, which calls the session.
_MARKS = """#include <sched.h>
void __cyg_profile_func_enter(void *f, void *caller) { sched_yield(); }
void __cyg_profile_func_exit(void *f, void *caller) { sched_yield(); }"""
_UNMARKED = "-finstrument-functions-exclude-function-list=check,load,main,print,atoi,__cyg"


def first_layer(source: str, folder: Path) -> dict[str, Path]:
    whole = onnx.shape_inference.infer_shapes(onnx.load(source))
    layer = onnx.utils.Extractor(whole).extract_model([i.name for i in whole.graph.input], [_LAYER_END])
    layer.graph.node[-1].output[0] = layer.graph.output[0].name = "last_hidden_state"
    paths = {name: folder / f"{name}.onnx" for name in ("fused", "plain")}
    onnxlut.rewrite(layer, paths["fused"], backend="fused")
    quantize_dynamic(layer, paths["plain"], per_channel=True)
    return paths


def command(cpu: str, folder: Path) -> list[str]:
    """The C example, linked with the library that check.sh built, under the emulator."""
    arm, program = cpu != "Haswell", str(folder / "embed")
    runtime = WORK / ("ort-arm" if arm else "ort-x86")
    ops = WORK / ("arm" if arm else "gcc") / "libonnxlut_ops.so"
    includes = [f"-I{ROOT}/custom_ops", f"-I{ROOT}/custom_ops/include"]
    linking = [str(ops), f"-L{runtime}", "-lonnxruntime", f"-Wl,-rpath,{runtime}:{ops.parent}"]
    compiler, source = "aarch64-linux-gnu-gcc" if arm else "gcc", f"{ROOT}/custom_ops/example/embed.c"
    (marks := folder / "marks.c").write_text(_MARKS)
    marking = ["-finstrument-functions", _UNMARKED, str(marks)]
    subprocess.run([compiler, *includes, source, *marking, *linking, "-o", program], check=True)
    emulator = counting("qemu-aarch64" if arm else "qemu-x86_64", folder) + ["-L", str(WORK / cpu)] * arm
    return [*emulator, "-cpu", cpu + ",sve=off" * (cpu == "max"), program]


def executed(example: list[str], model: Path) -> int:
    done = subprocess.run([*example, str(model), *TOKENS], capture_output=True, text=True, check=True)
    _, count = (int(line) for line in done.stderr.splitlines() if line.isdigit())
    return count


def main(source: str, *cpus: str) -> None:
    logging.disable(logging.WARNING)
    print("| Millions of instructions | fused | ORT quantized | Ratio |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        models = first_layer(source, Path(folder))
        for cpu in cpus or CPUS:
            example = command(cpu, Path(folder))
            ours, theirs = (executed(example, model) for model in models.values())
            print(
                f"| {CPUS[cpu]} | {ours / 1e6:.1f} | {theirs / 1e6:.1f} | {ours / theirs:.2f} |", flush=True
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
