"""Check what a built library is made of.

python -m tools.native.check_binary LIBRARY [BINUTILS_PREFIX]
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

MAX_BYTES = 400_000
OWN_NAME, ORT_NAME = "OnnxlutRegisterOps", "RegisterCustomOps"
# Divides, roots, and estimates of their inverses: SSE and AVX, x87, ARM's floats, then integers.
DIVIDES = re.compile(
    r"v?(div|sqrt|rcp|rsqrt)\d*[ps][sdh]|fi?divr?[slp]?|fsqrt|[fu]r(ecp|sqrt)[esx]|[isu]?div[bwlqr]?"
)


class Binary:
    def __init__(self, path: str, prefix: str = "") -> None:
        self.path, self.prefix = path, prefix

    def read(self, tool: str, *options: str) -> str:
        return subprocess.check_output([self.prefix + tool, *options, self.path], text=True)

    def stripped_size(self) -> int:
        with tempfile.TemporaryDirectory() as folder:
            self.read("strip", "-o", f"{folder}/stripped")
            return Path(folder, "stripped").stat().st_size

    def instructions(self) -> set[str]:
        return set(
            re.findall(r"^ *[0-9a-f]+:\t(\w+)", self.read("objdump", "-d", "--no-show-raw-insn"), re.M)
        )

    def symbols(self, *options: str) -> set[str]:
        return set(re.findall(r" [A-Z] (\S+)$", self.read("nm", *options), re.M))


def shared_faults(binary: Binary) -> list[str]:
    size = binary.stripped_size()
    print(f"{binary.path}: {size:,} bytes stripped")
    needed = re.findall(r"NEEDED +(\S+)", binary.read("objdump", "-p"))
    # The loader is part of libc. Anything that libc gives has a version, so this finds libm's too.
    foreign = [name for name in needed if not name.startswith(("libc.so", "ld-linux"))]
    foreign += [name for name in binary.symbols("-D", "--undefined-only") if "@GLIBC" not in name]
    exported = binary.symbols("-D", "--defined-only")
    return [
        *[f"is not under {MAX_BYTES:,} bytes"] * (size >= MAX_BYTES),
        *[f"needs more than libc: {foreign}"] * bool(foreign),
        *[f"exports {sorted(exported)}"] * (exported != {OWN_NAME, ORT_NAME}),
    ]


def static_faults(binary: Binary) -> list[str]:
    defined = binary.symbols("--defined-only")
    unprefixed = sorted(name for name in defined if not name.startswith("lut_"))
    return [f"exports {unprefixed}"] * (unprefixed != [OWN_NAME])


def main(path: str, prefix: str = "") -> int:
    binary = Binary(path, prefix)
    faults = static_faults(binary) if path.endswith(".a") else shared_faults(binary)
    instructions = binary.instructions()
    faults += ["was not disassembled"] * ("ret" not in instructions)
    faults += [f"divides with {name}" for name in sorted(instructions) if DIVIDES.fullmatch(name)]
    for fault in faults:
        print(f"{path} {fault}")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
