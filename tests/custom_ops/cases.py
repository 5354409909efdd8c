"""Inputs and forged models for LutSoftmax, shared by the tests, the sanitizers and the emulator."""

import math

import numpy as np

from onnxlut.arithmetic.softmax import make_method
from tests.custom_ops.nodes import forged

BIG = np.finfo(np.float32).max
MASKS = (-np.inf, -BIG, -10000.0)
# Around every vector width, the shortest vectorised row, and the spans at which sums are widened.
LENGTHS = (*range(1, 10), 15, 16, 17, 31, 32, 33, 47, 48, 63, 64, 65, 127, 128, 129, 197)
LENGTHS += (495, 496, 497, 512, 513, 992, 993, 1023, 1024, 1025, 2017)
_NANS = np.array([0x7FC00000, 0xFFC00000, 0x7F800001, 0xFFFFFFFF], np.uint32).view(np.float32)
NOT_FINITE = (*_NANS, np.float32(np.inf))


def finite_rows(length, rng):
    """One row of each kind that holds no NaN and no +inf, in random order."""
    position = np.arange(length)
    rows = [rng.normal(offset, spread, length) for offset, spread in ((0, 0.1), (-50, 1), (3, 3), (0, 40))]
    rows += [np.where(rng.random(length) < 0.5, rng.normal(size=length), mask) for mask in MASKS]
    rows += [np.where(position == hot, 5, -np.inf) for hot in (0, length - 1, rng.integers(length))]
    rows += [np.full(length, value) for value in (0, -np.inf, -BIG)]
    rows.append(rng.choice([3e38, -3e38, 1e-42, -0.0, 1e9], length))
    return rng.permutation(np.array(rows, np.float32))


def spoiled(x, rng):
    """With one NaN or +inf: more would hide a kernel that misses some."""
    x = x.copy()
    x.flat[rng.integers(x.size)] = NOT_FINITE[rng.integers(len(NOT_FINITE))]
    return x


def index_edges(method):
    """Rows with a maximum of 0 and the floats on both sides of every rounding of the index."""
    step = np.float32({"exp2": 16 / math.log(2), "rexp": 1, "lut2d": 10}[method])
    edges = (np.arange(1, 560, dtype=np.float32) / 2 / step).view(np.int32)
    distances = (edges[:, None] + np.arange(-4, 5, dtype=np.int32)).view(np.float32)
    x = np.full((len(edges), 33), -np.inf, np.float32)
    x[:, 0], x[:, 1:10] = 0, -distances
    return x


def every_sum():
    """Rows whose sums climb through every column of a sum table and far past its end."""
    return (np.arange(160) * -np.geomspace(8, 1e-3, 300)[:, None]).astype(np.float32)


def inputs(method, seed=0):
    rng = np.random.default_rng(seed)
    for length in LENGTHS:
        x = finite_rows(length, rng)
        yield x
        yield x[: rng.integers(1, 6)]  # too few to fill the kernels' pipeline
        yield spoiled(x[:7], rng)
    yield index_edges(method)
    yield every_sum()
    yield rng.normal(size=(100, 11)).astype(np.float32)  # several batches of padded rows
    yield from (np.zeros(shape, np.float32) for shape in ((0, 5), (5, 0), (0, 0)))


def longest_rows():
    """The flat row has the largest sum that a row may have."""
    return np.stack([np.zeros(1 << 20), np.random.default_rng(0).normal(size=1 << 20)]).astype(np.float32)


def odd_tables(method, bits, seed):
    """A model whose tables pass the checks and make no sense."""
    rng = np.random.default_rng([seed, bits])
    one = make_method(method, bits).one
    exp_size, sum_size = {
        "exp2": (16, 32),
        "rexp": (rng.choice([2, 9, 16]), rng.choice([2, 40])),
        "lut2d": (rng.choice([2, 16, 17, 64, 65, 128]), 11 * rng.choice([2, 40])),
    }[method]
    draws = (
        lambda size: rng.integers(0, one + 1, size),
        lambda size: np.full(size, one),
        lambda size: rng.integers(0, one + 1, size) * (np.arange(size) < rng.integers(size)),
        lambda size: rng.integers(0, 2, size),
    )
    return forged(
        method,
        bits=bits,
        overflow=str(rng.choice(["shift", "paper"])),
        exp_table=draws[seed % len(draws)](exp_size).tolist(),
        sum_table=draws[0](sum_size).tolist(),
    )


def odd_table_inputs():
    rng = np.random.default_rng(0)
    yield from (finite_rows(length, rng) for length in (7, 20, 33, 128, 1024, 1100))
    yield rng.uniform(0, 14, (9, 200)).astype(np.float32)


# What must be refused when the session loads, by the words that the error must hold.
REFUSALS = {
    "method must be one of exp2|rexp|lut2d": [
        {"method": value} for value in (None, "", "exp", "exp22", "exp2|rexp", "exp2\0", "x" * 999, 2)
    ],
    "overflow must be one of paper|shift": [{"overflow": value} for value in (None, "wrap")],
    "it must be 2, 4, 8 or 16": [{"bits": value} for value in (0, 3, 15, -8, 2**32 + 8)],
    "int attribute bits is missing": [{"bits": None}, {"bits": 8.0}],
    "int attribute axis is missing": [{"axis": None}, {"axis": [1]}],
    "flatten is 2; it must be 0 or 1": [{"flatten": 2}],
    "exp2 needs 16 and 32": [
        {"exp_table": None},
        {"exp_table": [1.0] * 16},
        {"exp_table": [1] * 17},
        {"sum_table": [1] * 31},
    ],
    "it needs 2 to 16": [{"base": "rexp", "exp_table": [1] * size} for size in (1, 17)],
    "it needs 2 to 128": [{"base": "lut2d", "exp_table": [1] * size} for size in (1, 129)],
    "it needs 1 by 2 to 65536": [{"base": "rexp", "sum_table": [1] * size} for size in (1, 65537)],
    "it needs 11 by 2 to 65536": [{"base": "lut2d", "sum_table": [1] * size} for size in (11, 23)],
    "exp_table[15] is": [{"exp_table": [1] * 15 + [entry]} for entry in (-1, 256, 2**16, -(2**63))],
    "sum_table[0] is 256; entries run from 0 to 255": [{"sum_table": [256] * 32}],
    "entries run from 0 to 15": [{"bits": 4}],
    "entries run from 0 to 32767": [{"bits": 16, "sum_table": [32768] * 32}],
}
