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

ROOT = Path(__file__).parents[2]
WORK = ROOT / "build/native"
CPUS = {"Haswell": "AVX2", "cortex-a53": "NEON", "cortex-a76": "NEON dot product", "max": "NEON i8mm"}
TOKENS = [str(2000 + 10 * n) for n in range(128)]
_LAYER_END = "/encoder/layer.0/output/LayerNorm/Add_1_output_0"
# qemu lists a block's instructions when it translates it, and names it each time that it runs.
# The example's function `run` calls the session, so the count runs from its first block to its last.
_COUNT = r"""
/^IN:/ { listing = 1; size = 0; next }
listing && /^0x/ { size += $0 !~ /: ( [0-9a-f][0-9a-f])+ *$/; next } # not the rest of a long one
/^Trace/ {
    if (listing) sizes[$3] = size
    listing = 0
    if ($5 == "run") { counting = 1; whole = total }
    if (counting) total += sizes[$3]
}
END { printf "%.0f", whole }"""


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
    subprocess.run([compiler, *includes, source, *linking, "-o", program], check=True)
    emulator = ["qemu-aarch64", "-L", str(WORK / cpu)] if arm else ["qemu-x86_64"]
    return [*emulator, "-cpu", cpu + ",sve=off" * (cpu == "max"), "-d", "in_asm,exec,nochain", program]


def executed(example: list[str], model: Path) -> int:
    arguments = [*example, str(model), *TOKENS]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as emulator:
        count = int(subprocess.check_output(["awk", _COUNT], stdin=emulator.stderr))
    if emulator.returncode or not count:
        sys.exit(f"the example failed, or its trace was not understood: {' '.join(example)}")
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
