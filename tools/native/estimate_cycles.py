"""Estimate the speed of each ARM linear kernel's inner loop with llvm-mca, on a small and a big core.

It assumes that every load hits the nearest cache. BUILD is a CMake build for AArch64, such as
build/native/arm after `tools/native/check.sh PYTHON install builds`. LLVM 19 has all these cores.

python -m tools.native.estimate_cycles BUILD [LLVM_MCA]
"""

import re
import subprocess
import sys
from pathlib import Path

# LLVM times Cortex-A76 as an A57. Neoverse N1 is the same design, and has a model of its own.
CORES = {
    "neon": ("cortex-a53", "cortex-a72"),
    "neon_bytes": ("cortex-a53", "cortex-a72"),
    "neon_dot": ("cortex-a55", "neoverse-n1"),
    "neon_i8mm": ("cortex-a510", "cortex-a710"),
}
_PRODUCTS = {r"sm(ull|lal)2?\sv\d+\.4s": 4, r"sm(ull|lal)2?\sv\d+\.8h": 8, "sdot": 16, "smmla": 32}
_BRANCH = re.compile(r"^(?:b|bl|br|b\.\w+|[ct]bn?z|ret)\b")
_ITERATIONS = 100


def products(code: str) -> int:
    return sum(count * len(re.findall(pattern, code)) for pattern, count in _PRODUCTS.items())


def density(code: str) -> float:
    return products(code) / max(code.count("\n"), 1)


def inner_loop(binary: Path) -> str:
    """The basic block that is densest in products, which is a step of a whole tile."""
    command = ["aarch64-linux-gnu-objdump", "-d", "--no-show-raw-insn", str(binary)]
    listing = subprocess.check_output(command, text=True)
    targets = set(re.findall(r"\b([0-9a-f]+) <", listing))
    blocks = [""]
    for address, instruction in re.findall(r"^ *([0-9a-f]+):\t(.*\n)", listing, re.M):
        branches = _BRANCH.match(instruction)
        if branches or address in targets:
            blocks.append("")
        if not branches:
            blocks[-1] += instruction
    return max(blocks, key=density)


def cycles(mca: str, core: str, code: str) -> float:
    command = [mca, "-mtriple=aarch64", f"-mcpu={core}", f"-iterations={_ITERATIONS}"]
    report = subprocess.run(command, input=code, capture_output=True, text=True, check=True).stdout
    return int(re.findall(r"Total Cycles: +(\d+)", report)[0]) / _ITERATIONS


def main(build: str, mca: str = "llvm-mca") -> None:
    print("| Kernel | Multiply-adds an instruction | A cycle, small core | A cycle, big core |")
    print("|---|--:|--:|--:|")
    for kernel, cores in CORES.items():
        (binary,) = Path(build).glob(f"**/linear/kernel_{kernel}.c.o")
        code = inner_loop(binary)
        speeds = " | ".join(f"{products(code) / cycles(mca, core, code):.1f} on {core}" for core in cores)
        print(f"| `{kernel}` | {density(code):.1f} | {speeds} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
