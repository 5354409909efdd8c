"""Time LutAttention beside ONNX Runtime's unfused graph and its MultiHeadAttention, or weigh their memory.

python -m tools.benchmarks.attention speed [--shape 12x512x512x64] [--threads 1] [--kernel avx2]
python -m tools.benchmarks.attention memory
"""

import ctypes
import multiprocessing
import os
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import click
import numpy as np
import onnx
import onnx.parser
import onnxruntime as ort
from numpy.typing import NDArray

import onnxlut
from onnxlut.arithmetic.attention import MOST_FEW_QUERIES
from onnxlut.arithmetic.softmax import make_method
from onnxlut.runtime.sessions import load_failure
from tools.common.timing import Call, peak_rates, processor, race

SHAPES = (
    "12x128x128x64",
    "12x512x512x64",
    "6x1500x1500x64",
    "8x850x850x32",
    "12x1024x1024x64:causal",
    "8x512x512x64:bias",
    "12x16x16x64",
    "12x1x128x64",
    "12x1x1024x64:causal",
    "6x1x1500x64",
    "12x4x512x64",
    "12x9x512x64",
)
PEERS = ("graph", "bare graph", "MultiHeadAttention")
KERNELS = ("avx512", "avx2", "neon", "scalar")

Arrays = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Shape:
    heads: int
    queries: int
    keys: int
    depth: int
    bias: str = ""

    @staticmethod
    def parse(text: str) -> "Shape":
        match = re.fullmatch(r"x".join([r"([1-9]\d*)"] * 4) + r"(?::(causal|bias))?", text)
        if not match:
            raise click.BadParameter(f"{text!r} is not HEADSxQUERIESxKEYSxDEPTH[:causal|:bias]")
        heads, queries, keys, depth = map(int, match.groups()[:4])
        return Shape(heads, queries, keys, depth, match[5] or "")

    @property
    def cached(self) -> bool:
        """A decoding step reads K and V from a cache, which has its heads first."""
        return self.queries < self.keys and self.queries <= 32

    @property
    def products(self) -> int:
        return 2 * self.heads * self.queries * self.keys * self.depth


def _aligned(values: NDArray[Any]) -> NDArray[Any]:
    memory = np.empty(4 * values.size + 64, np.uint8)
    array: NDArray[Any] = np.ndarray(values.shape, np.float32, memory, -memory.ctypes.data % 64)
    array[...] = values
    return array


def _arrays(shape: Shape, contender: str) -> Arrays:
    """Each in the layout that its projection or cache leaves it in; the bare graph gets its favourite."""
    rng = np.random.default_rng(0)
    lengths = {"q": shape.queries, "k": shape.keys, "v": shape.keys, "y": shape.queries}
    arrays: Arrays = {}
    for name, length in lengths.items():
        x = rng.standard_normal((1, shape.heads, length, shape.depth), np.float32)
        if contender != "bare graph" and not (shape.cached and name in "kv"):
            x = x.swapaxes(1, 2)
            x = x.reshape(1, length, -1) if contender == "MultiHeadAttention" else x
        # Unscaled scores would send the bare graph's exponentials into slow denormals.
        arrays[name] = x * shape.depth**-0.5 if (name, contender) == ("q", "bare graph") else x
    if shape.bias == "bias":
        arrays["bias"] = rng.standard_normal((1, shape.heads, shape.queries, shape.keys), np.float32)
    elif shape.bias == "causal":
        visible = np.tri(shape.queries, shape.keys, shape.keys - shape.queries)
        arrays["bias"] = np.where(visible, 0, -np.inf)[None, None]
    return {name: _aligned(x) for name, x in arrays.items()}


def _body(shape: Shape, contender: str) -> str:
    scale = f"{shape.depth**-0.5:.8f}"
    if contender == "MultiHeadAttention":
        inputs = 'q, k, v, "", "", bias' if shape.bias else "q, k, v"
        return f"y = com.microsoft.MultiHeadAttention<num_heads = {shape.heads}, scale = {scale}>({inputs})"

    swap = [0, 2, 1, 3]
    perms = {"k": [0, 1, 3, 2]}
    if contender != "bare graph":
        perms |= {"q": swap, "y": swap} | ({} if shape.cached else {"k": [0, 2, 3, 1], "v": swap})
    if contender in KERNELS:
        exp_table, sum_table = (table.entries.tolist() for table in make_method().tables)
        attributes = f"scale = {scale}, fill = 0.0, exp_table = {exp_table}, sum_table = {sum_table}"
        attributes += "".join(f", {name}_perm = {perm}" for name, perm in perms.items())
        bias = "bias" if shape.bias else '""'
        return f"""few = Constant<value = int64 {{{MOST_FEW_QUERIES}}}>()
            y = ai.onnxlut.LutAttention<{attributes}>(q, k, v, {bias}, "", few)"""

    # The bare graph has no scale, which would keep ONNX Runtime from its fast path for one query.
    turn = {name: f"Transpose<perm = {perms[name]}>" if name in perms else "Identity" for name in "qkvy"}
    return f"""
        tq = {turn["q"]}(q)  tk = {turn["k"]}(k)  tv = {turn["v"]}(v)
        {"" if contender == "bare graph" else f"scale = Constant<value = float {{{scale}}}>()"}
        product = MatMul(tq, tk)
        scaled = {"Identity(product)" if contender == "bare graph" else "Mul(product, scale)"}
        scores = {"Add(scaled, bias)" if shape.bias else "Identity(scaled)"}
        weights = Softmax(scores)
        sums = MatMul(weights, tv)
        y = {turn["y"]}(sums)"""


def _model(shape: Shape, contender: str, arrays: Arrays) -> onnx.ModelProto:
    typed = {name: f"float{list(x.shape)} {name}" for name, x in arrays.items()}
    output = typed.pop("y")
    return onnx.parser.parse_model(
        '<ir_version: 8, opset_import: ["": 17, "com.microsoft": 1, "ai.onnxlut": 1]>'
        f"attention ({', '.join(typed.values())}) => ({output}) {{ {_body(shape, contender)} }}"
    )


def _bound_run(shape: Shape, contender: str, arrays: Arrays, threads: int) -> Call:
    """A run that reads and writes `arrays` in place."""
    with mock.patch.dict(os.environ, ONNXLUT_KERNEL=contender if contender in KERNELS else ""):
        session = onnxlut.session(_model(shape, contender, arrays), threads)
    binding = session.io_binding()
    values = {name: ort.OrtValue.ortvalue_from_numpy(x) for name, x in arrays.items()}
    for name, value in values.items():
        (binding.bind_ortvalue_output if name == "y" else binding.bind_ortvalue_input)(name, value)

    def run() -> object:
        session.run_with_iobinding(binding)
        return values  # The binding does not keep them alive.

    return run


def _vector_kernels() -> list[str]:
    shape = Shape(1, 1, 1, 1)
    model = _model(shape, "scalar", _arrays(shape, "scalar"))
    runnable = []
    for kernel in KERNELS:
        with mock.patch.dict(os.environ, ONNXLUT_KERNEL=kernel):
            runnable += [kernel] if load_failure(model) is None else []
    return runnable[:-1] or runnable


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


@click.group(help=__doc__)
def main() -> None:
    print(processor())


@main.command(help="Best times in µs, the speed-up over the best peer, and the share of peak integer rate.")
@click.option("--shape", "shapes", multiple=True, default=SHAPES, show_default=True)
@click.option("--threads", type=click.IntRange(1), default=1, show_default=True)
@click.option("--kernel", "chosen", multiple=True, type=click.Choice(KERNELS))
@click.option("--rounds", type=click.IntRange(1), default=5, show_default=True)
def speed(shapes: tuple[str, ...], threads: int, chosen: tuple[str, ...], rounds: int) -> None:
    parsed = {text: Shape.parse(text) for text in shapes}
    kernels = list(chosen) or _vector_kernels()
    peaks = peak_rates(kernels)
    for kernel, rate in peaks.items():
        print(f"Peak for {kernel}: {rate / 1e9:.0f} billion multiply-adds a second on one core")
    header = [f"{threads} thread{'s' * (threads > 1)}", *PEERS]
    header += [column for kernel in kernels for column in (kernel, "Speed-up", "Of peak")]
    print()
    _print_row(*header)
    print(f"|---|{'--:|' * (len(header) - 1)}")
    for text, shape in parsed.items():
        contenders: dict[str, Callable[[], Call]] = {
            name: partial(_bound_run, shape, name, _arrays(shape, name), threads)
            for name in (*PEERS, *kernels)
        }
        times = race(contenders, rounds)
        cells = [text, *(f"{times[peer] * 1e6:,.0f}" for peer in PEERS)]
        for kernel in kernels:
            all_integer = kernel in peaks and shape.queries > MOST_FEW_QUERIES and shape.bias != "causal"
            share = f"{shape.products / times[kernel] / peaks[kernel] / threads:.0%}" if all_integer else ""
            best_peer = min(times[peer] for peer in PEERS)
            cells += [f"{times[kernel] * 1e6:,.0f}", f"{best_peer / times[kernel]:.2f}", share]
        _print_row(*cells)


def _kilobytes(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field))


def _working_memory(length: int, contender: str) -> int:
    """How far one run raises the resident set, in KB, over its inputs, its output and the code."""
    libc = ctypes.CDLL(None)
    small, shape = Shape(1, 200, 200, 64), Shape(1, length, length, 64)
    _bound_run(small, contender, _arrays(small, contender), 1)()
    arrays = _arrays(shape, contender)
    run = _bound_run(shape, contender, arrays, 1)
    # Freed memory that is still resident would hide what the run takes, and so would an early return of it.
    libc.malloc_trim(0)
    trim_threshold, mmap_max = -1, -4
    libc.mallopt(trim_threshold, 2**31 - 1)
    libc.mallopt(mmap_max, 0)
    before = _kilobytes("RssAnon")
    run()
    return _kilobytes("RssAnon") - before


@main.command(help="Working memory in KB for one head of size 64, each in a new process. Needs glibc.")
@click.option("--length", "lengths", multiple=True, type=click.IntRange(1), default=(1500, 3000, 7500, 15000))
def memory(lengths: tuple[int, ...]) -> None:
    contenders = ("graph", "MultiHeadAttention", _vector_kernels()[0])
    print()
    _print_row("Queries and keys", *contenders, "Bytes a key")
    print(f"|--:|{'--:|' * (len(contenders) + 1)}")
    for length in lengths:
        sizes = []
        for name in contenders:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                sizes.append(process.submit(_working_memory, length, name).result())
        _print_row(f"{length:,}", *(f"{size:,}" for size in sizes), f"{sizes[-1] * 1024 / length:.0f}")


if __name__ == "__main__":
    main()
