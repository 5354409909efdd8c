"""Count the ARM instructions that the softmax kernels execute per element, by tracing under qemu.

python -m tools.native.count_instructions
"""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

from onnxlut.arithmetic.softmax import Method, make_method

# In the order of the C enums.
KERNELS = ("scalar", "neon")
METHODS = ("exp2", "rexp", "lut2d")
ROWS = 16


def build(folder: Path) -> Path:
    ops, program = Path(__file__).parents[2] / "custom_ops", folder / "count"
    toolchain = f"-DCMAKE_TOOLCHAIN_FILE={ops}/toolchains/aarch64-linux-gnu.cmake"
    run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
    run(["cmake", "-S", ops, "-B", folder, "-G", "Ninja", "-DBUILD_SHARED_LIBS=OFF", toolchain])
    run(["cmake", "--build", folder])
    sources = Path(__file__).with_suffix(".c"), folder / "libonnxlut_ops.a"
    run(["aarch64-linux-gnu-gcc", "-O2", "-static", f"-I{ops}", *sources, "-o", program])
    return program


def executed(program: Path, kernel: str, method: Method, rows: int, length: int) -> int:
    table = method.exp_table.entries
    numbers = KERNELS.index(kernel), METHODS.index(method.name), method.width, rows, length, table.size
    trace = subprocess.run(
        ["qemu-aarch64", "-cpu", "cortex-a53", "-d", "exec,nochain", program],
        input=" ".join(map(str, (*numbers, method.sum_table.entries.shape[-1], *table))),
        # One line of trace an instruction. qemu 8.1 renamed the switch.
        env=os.environ | {"QEMU_SINGLESTEP": "1", "QEMU_ONE_INSN_PER_TB": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    return trace.stderr.count("Trace ")


def main() -> None:
    print("| Method | Bits | NEON, inner loops | NEON, rows of 128 | Scalar, inner loops |")
    print("|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        program = build(Path(folder))
        for method in (make_method(name, bits) for name in METHODS for bits in (8, 16)):
            neon, scalar = (partial(executed, program, kernel, method) for kernel in ("neon", "scalar"))
            # Each difference is the work on ROWS * 128 more elements: in longer rows, or in more rows.
            extra = (
                neon(ROWS, 256) - neon(ROWS, 128),
                neon(2 * ROWS, 128) - neon(ROWS, 128),
                scalar(ROWS, 256) - scalar(ROWS, 128),
            )
            cells = " | ".join(f"{count / (ROWS * 128):.1f}" for count in extra)
            print(f"| `{method.name}` | {method.bits} | {cells} |")


if __name__ == "__main__":
    main()
