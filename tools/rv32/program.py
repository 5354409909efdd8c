"""Compiling a model with fixed shapes for RV32, looking inside the result, and running it."""

import math
import os
import re
import signal
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray

from tools.ci.debian import install_debian
from tools.common.qemu import counting
from tools.conformance.install import ROOT, install_python

Array = NDArray[Any]

HOME = ROOT / "build" / "rv32"
_HERE = Path(__file__).parent
COMPILER = HOME / f"python-{sys.implementation.cache_tag}"
_CROSS = "riscv64-unknown-elf-"
_TARGET = ("--specs=picolibc.specs", "-march=rv32im", "-mno-div", "-mabi=ilp32")
# The M extension's multiplier without its divider.
_NO_DIVIDER = "rv32,m=false,f=false,d=false,zmmul=true"
_STACK_BYTES = 2**26

_DIVIDES = re.compile(r"\t(?:divu?|remu?|fdiv\.\w|fsqrt\.\w)\t")
# Any routine that is not known to be plain counts as a fault.
_PLAIN = re.compile(
    r"__(add|sub|mul|neg|eq|ne|lt|le|gt|ge|unord)[sd]f[23]|__(fix|float|extend|trunc)\w+"
    r"|__(mul|ashl|ashr|lshr)[sd]i3|(fabs|floor|ceil|trunc|round|rint|nearbyint|fmax|fmin)f?"
    r"|__(issignaling|fpclassify|isnan|isinf)[fd]?|mem(cpy|set|move)|malloc|free|fopen|fread|fclose|fprintf|stderr"
)


def install() -> None:
    install_python(COMPILER, {"emx-onnx-cgen": "1.4.0", "emx-regex-cgen": "0.2.0"})
    install_debian("rv32")


@dataclass(frozen=True)
class Run:
    outputs: list[Array]
    instructions: int


class Program:
    def __init__(self, model: Path, folder: Path) -> None:
        folder.mkdir()
        self._folder = folder
        graph = onnx.load(model, load_external_data=False).graph
        stored = {tensor.name for tensor in graph.initializer}
        self._inputs = {info.name: _layout(info) for info in graph.input if info.name not in stored}
        self._outputs = [_layout(info) for info in graph.output]
        generate = [sys.executable, "-m", "emx_onnx_cgen", "compile", "--model-name", "model"]
        self._call(*generate, model.resolve(), "model.c")
        (folder / "main.c").write_text(self._main())
        gcc = (f"{_CROSS}gcc", *_TARGET)
        # With every node inlined into one function, GCC is very slow. Constants still reach the nodes, so
        # that GCC drops QuantizeLinear's division where the scale is 1. Any other would show as `__divsf3`.
        self._call(*gcc, "-O2", "-DEMX_NODE_FN=static __attribute__((noinline))", "-c", "model.c")
        sources = ("main.c", _HERE / "board.c", "model.o")
        link = ("-nostartfiles", f"-T{_HERE}/board.ld", "-lm")
        self._call(*gcc, "-O1", "-fno-builtin", f"-I{_HERE}", *sources, *link, "-o", "program")

    def divide_instructions(self) -> int:
        """In the whole program, with what it took from the prebuilt libraries."""
        return len(_DIVIDES.findall(self._call(f"{_CROSS}objdump", "--disassemble", "program")))

    def hard_routines(self) -> list[str]:
        called = self._call(f"{_CROSS}nm", "--undefined-only", "--format=just-symbols", "model.o").split()
        return [name for name in called if not _PLAIN.fullmatch(name)]

    def run(self, feed: Mapping[str, Array], *, divider: bool) -> Run | None:
        """None if the program meets an instruction that the core lacks."""
        core = "rv32" if divider else _NO_DIVIDER
        weights = self._folder / "model.bin"
        data = [weights.read_bytes()] if weights.exists() else []
        data += [np.asarray(feed[name], dtype).tobytes() for name, (dtype, _) in self._inputs.items()]
        command = [*counting("qemu-riscv32", self._folder), "-cpu", core, "-s", str(_STACK_BYTES), "program"]
        result = subprocess.run(command, cwd=self._folder, input=b"".join(data), capture_output=True)
        if result.returncode == -signal.SIGILL:
            return None
        if result.returncode:
            sys.exit(f"The program ended with {result.returncode}: {result.stderr.decode(errors='replace')}")
        outputs, start = [], 0
        for dtype, shape in self._outputs:
            outputs.append(np.frombuffer(result.stdout, dtype, math.prod(shape), start).reshape(shape))
            start += outputs[-1].nbytes
        return Run(outputs, int(result.stderr.split()[-1]))

    def _main(self) -> str:
        sizes = [
            dtype.itemsize * math.prod(shape) for dtype, shape in (*self._inputs.values(), *self._outputs)
        ]
        names, count = [f"tensor{number}" for number in range(len(sizes))], len(self._inputs)
        steps = ['model_load("");'] if (self._folder / "model.bin").exists() else []
        steps += [f"receive({name}, sizeof {name});" for name in names[:count]]
        steps += ["mark();", f"model({', '.join(names)});", "mark();"]
        steps += [f"send({name}, sizeof {name});" for name in names[count:]]
        lines = ['#include "board.h"', "_Bool model_load(const char *);"]
        lines += [f"void model({', '.join(['void *'] * len(names))});"]
        lines += [f"static _Alignas(8) char {n}[{size}];" for n, size in zip(names, sizes, strict=True)]
        return "\n".join([*lines, "void run(void) {", *steps, "}", ""])

    def _call(self, *command: str | Path) -> str:
        environment = {**os.environ, "PYTHONPATH": str(COMPILER)}
        result = subprocess.run(command, cwd=self._folder, env=environment, capture_output=True, text=True)
        if result.returncode:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{(result.stdout + result.stderr)[-2000:]}")
        return result.stdout


def _layout(info: onnx.ValueInfoProto) -> tuple[np.dtype[Any], tuple[int, ...]]:
    tensor = info.type.tensor_type
    if not all(dim.HasField("dim_value") for dim in tensor.shape.dim):
        sys.exit(f"{info.name!r} has no fixed shape: give --shape for every input")
    dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type)
    return dtype, tuple(dim.dim_value for dim in tensor.shape.dim)
