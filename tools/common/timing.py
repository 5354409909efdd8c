"""Timing for benchmarks on a machine that is doing other things too."""

import ctypes
import os
import platform
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import TypeVar

import numpy as np

Name = TypeVar("Name")
Call = Callable[[], object]

_PRODUCTS = {
    "avx512_vnni": "AVX-512 VNNI",
    "avx_vnni": "AVX-VNNI",
    "avx2": "AVX2 without VNNI",
    "i8mm": "NEON i8mm",
    "asimddp": "NEON dot product",
}


def fastest(call: Call, seconds: float, least: int = 3) -> float:
    """The shortest of the calls made in `seconds`, and of `least` calls or more. Noise only adds time."""
    times: list[float] = []
    deadline = time.perf_counter() + seconds
    while len(times) < least or time.perf_counter() < deadline:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def race(
    contenders: Mapping[Name, Callable[[], Call]], rounds: int = 5, seconds: float = 0.02
) -> dict[Name, float]:
    """Each contender's best time in seconds, over rounds in which they take turns.

    A contender is a function that sets a call up. It is set up anew for each turn and dropped
    after it, because the threads of an idle ONNX Runtime session spin and would slow the next one.
    """
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, set_up in contenders.items():
            best[name] = min(best[name], fastest(set_up(), seconds))
    return best


@cache
def _compiled(name: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name(f"{name}.c"), f"{folder}/{name}.so"
        subprocess.run(
            [os.environ.get("CC", "cc"), "-O2", "-shared", "-fPIC", source, "-o", built], check=True
        )
        return ctypes.CDLL(built)


def peak_rates(kernels: list[str], seconds: float = 0.1) -> dict[str, float]:
    """Multiply-adds a second on one core, for the kernels that integer_peak.c has a loop for."""
    library = _compiled("integer_peak")
    loops = {kernel: getattr(library, kernel) for kernel in kernels if hasattr(library, kernel)}
    return {kernel: loop() / fastest(loop, seconds) for kernel, loop in loops.items() if loop()}


def read_bandwidth(threads: int, size: int = 1 << 29) -> float:
    """Bytes a second that this many threads read from `size` bytes, which no cache holds."""
    read = _compiled("read_memory").read_memory
    read.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_size_t
    parts = [np.ones(size // threads, np.uint8) for _ in range(threads)]
    with ThreadPoolExecutor(threads) as pool:

        def read_all(streams: int) -> object:
            return list(pool.map(lambda part: read(part.ctypes.data, part.size // 64, streams), parts))

        return size / min(fastest(partial(read_all, streams), 0.1) for streams in (1, 2, 4, 8))


def processor() -> str:
    """The CPU's name, and the 8-bit products that it has, which decide its speed and its saturation."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    flags = {word for line in lines for word in line.split()}
    products = [name for flag, name in _PRODUCTS.items() if flag in flags]
    return ", ".join([names[0] if names else platform.processor() or platform.machine(), *products[:1]])


def saturates() -> bool:
    """Whether ONNX Runtime's docs advise `reduce_range` for this CPU. A peer gets it then, to be fair."""
    return processor().endswith(_PRODUCTS["avx2"])
