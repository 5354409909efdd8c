"""Time both back ends beside ONNX Runtime's Softmax, its QLinearSoftmax, and memcpy.

python -m tools.benchmarks.softmax [--shape 8x848x848] [--threads 1] [--only 'exp2*']
"""

import ctypes
import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any
from unittest import mock

import click
import numpy as np
import onnx
import onnx.parser
from numpy.typing import NDArray

import onnxlut
from onnxlut.choices import BITS, METHODS
from onnxlut.runtime.sessions import load_failure
from tools.common.timing import Call, processor, race

SHAPES = ("12x128x128", "12x197x197", "12x384x384")
PEER = "Softmax"

_SOFTMAX = """
<ir_version: 8, opset_import: ["": 17]>
softmax (float[heads, queries, keys] x) => (float[heads, queries, keys] y) { y = Softmax(x) }
"""
_QLINEAR_SOFTMAX = """
<ir_version: 8, opset_import: ["": 17, "com.microsoft": 1]>
softmax (uint8[heads, queries, keys] x) => (uint8[heads, queries, keys] y)
<float x_scale = {0.0625}, uint8 x_zero = {128}, float y_scale = {0.00390625}, uint8 y_zero = {0}>
{ y = com.microsoft.QLinearSoftmax<axis = -1, opset = 13>(x, x_scale, x_zero, y_scale, y_zero) }
"""


@dataclass(frozen=True)
class Tensors:
    """Buffers that every contender shares, aligned as ONNX Runtime aligns its own."""

    x: NDArray[Any]
    y: NDArray[Any]

    @staticmethod
    def holding(values: NDArray[Any]) -> "Tensors":
        def aligned_copy() -> NDArray[Any]:
            memory = np.empty(values.nbytes + 64, np.uint8)
            array = np.ndarray(values.shape, values.dtype, memory, -memory.ctypes.data % 64)
            array[...] = values
            return array

        return Tensors(aligned_copy(), aligned_copy())


def _bound_run(model: onnx.ModelProto, tensors: Tensors, threads: int, kernel: str = "") -> Call:
    """A run that neither allocates its output nor copies it."""
    with mock.patch.dict(os.environ, ONNXLUT_KERNEL=kernel):
        session = onnxlut.session(model, threads)
    binding = session.io_binding()
    for bind, name, array in (binding.bind_input, "x", tensors.x), (binding.bind_output, "y", tensors.y):
        bind(name, "cpu", 0, array.dtype, array.shape, array.ctypes.data)
    return partial(session.run_with_iobinding, binding)


def _memcpy(tensors: Tensors) -> Call:
    return partial(ctypes.memmove, tensors.y.ctypes.data, tensors.x.ctypes.data, tensors.x.nbytes)


def _rewritten(bits: int) -> dict[str, tuple[onnx.ModelProto, str]]:
    """Our contenders by name: a model, and the kernel that runs it."""
    softmax = onnx.parser.parse_model(_SOFTMAX)
    found = {}
    for method in METHODS:
        lower = partial(onnxlut.rewrite, softmax, method=method, bits=bits, quantize=False)
        op = lower(backend="op").model
        for kernel in "avx512", "avx2", "neon", "scalar":
            with mock.patch.dict(os.environ, ONNXLUT_KERNEL=kernel):
                if load_failure(op) is None:
                    found[f"{method} op {kernel}"] = op, kernel
        found[f"{method} graph"] = lower(backend="graph").model, ""
    return found


def _contenders(
    shape: tuple[int, ...], threads: int, ours: dict[str, tuple[onnx.ModelProto, str]]
) -> dict[str, Callable[[], Call]]:
    scores = np.random.default_rng(0).normal(0, 2, shape).astype(np.float32)
    floats = Tensors.holding(scores)
    quantized = Tensors.holding(np.clip(16 * scores + 128, 0, 255).astype(np.uint8))
    return {
        PEER: partial(_bound_run, onnx.parser.parse_model(_SOFTMAX), floats, threads),
        "QLinearSoftmax": partial(_bound_run, onnx.parser.parse_model(_QLINEAR_SOFTMAX), quantized, threads),
        "memcpy (always 1 thread)": partial(_memcpy, floats),
        **{
            name: partial(_bound_run, model, floats, threads, kernel)
            for name, (model, kernel) in ours.items()
        },
    }


def _print_table(
    threads: int, times: dict[str, dict[str, float]], alone: dict[str, dict[str, float]]
) -> None:
    """`times` and the one-thread `alone` are in seconds, by shape and then by contender."""
    scaling = threads > 1 and bool(alone)
    header = [f"{threads} thread{'s' * (threads > 1)}", *(f"{shape}, µs" for shape in times)]
    header += [f"Time / {PEER}", "Speed-up", *["Against 1 thread"] * scaling]
    print(f"\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for name in next(iter(times.values())):
        ratio = geometric_mean(row[name] / row[PEER] for row in times.values())
        cells = [name, *(f"{row[name] * 1e6:,.0f}" for row in times.values())]
        cells += [f"{ratio:.2f}", f"{1 / ratio:.2f}"]
        if scaling:
            cells.append(f"{geometric_mean(alone[s][name] / times[s][name] for s in times):.2f}")
        print(f"| {' | '.join(cells)} |")


def _parse_shape(text: str) -> tuple[int, ...]:
    parts = text.split("x")
    if len(parts) != 3 or not all(part.isdecimal() for part in parts) or not math.prod(map(int, parts)):
        raise click.BadParameter(f"{text!r} is not like {SHAPES[0]}", param_hint="--shape")
    return tuple(map(int, parts))


@click.command(help="Print Markdown tables of best times. Ratios are geometric means over the shapes.")
@click.option("--shape", "shapes", multiple=True, default=SHAPES, show_default=True)
@click.option("--threads", multiple=True, type=click.IntRange(1), default=(1, 2), show_default=True)
@click.option("--bits", type=click.Choice(BITS), default=8, show_default=True)
@click.option("--only", multiple=True, default=("*",), help="Of ours, time only the rows that match a glob.")
@click.option("--rounds", type=click.IntRange(1), default=5, show_default=True)
@click.option("--json", "json_path", type=click.Path(path_type=Path), help="Also write the times in seconds.")
def main(
    shapes: tuple[str, ...],
    threads: tuple[int, ...],
    bits: int,
    only: tuple[str, ...],
    rounds: int,
    json_path: Path | None,
) -> None:
    dimensions = {shape: _parse_shape(shape) for shape in shapes}
    ours = {name: it for name, it in _rewritten(bits).items() if any(fnmatch(name, glob) for glob in only)}
    print(f"{processor()}, {bits} bits")
    times: dict[int, dict[str, dict[str, float]]] = {}
    for count in sorted(set(threads)):
        times[count] = {s: race(_contenders(dims, count, ours), rounds) for s, dims in dimensions.items()}
        _print_table(count, times[count], times.get(1, {}))
    if json_path:
        json_path.write_text(json.dumps({"version": 1, "processor": processor(), "seconds": times}, indent=2))


if __name__ == "__main__":
    main()
