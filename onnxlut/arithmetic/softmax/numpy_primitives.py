"""The primitives in NumPy: the model that the graph and the kernels must match bit for bit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from onnxlut.arithmetic.softmax.primitives import FLOAT_MAX, Table

Array = NDArray[Any]


def as_float32(x: Array) -> Array:
    """Narrow `x`, keeping a finite value finite: a double's minimum is a mask, not -inf."""
    if x.dtype.itemsize <= 4:
        return x.astype(np.float32, copy=False)
    return np.where(x == -np.inf, x, np.clip(x, -FLOAT_MAX, FLOAT_MAX)).astype(np.float32)


class NumpyPrimitives:
    def __init__(self, axis: int = -1) -> None:
        self._axis = axis

    def index(self, x: Array, step: float, last: int) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            x = np.where(x < FLOAT_MAX, x, FLOAT_MAX)
            distance = x.max(self._axis, keepdims=True, initial=-FLOAT_MAX) - x
            position = np.minimum(distance * np.float32(step), np.float32(last))
        return np.asarray(position + np.float32(0.5)).astype(np.int32)

    def look_up(self, table: Table, index: Array) -> Array:
        return np.asarray(table.entries.ravel()[index])

    def row_sum(self, values: Array, largest: int) -> Array:
        return np.asarray(values.sum(self._axis, keepdims=True, dtype=np.int64))

    def halvings(self, total: Array, limit: int) -> Array:
        _, bit_length = np.frexp(total // limit)
        return np.asarray(bit_length)

    def quotient(self, total: Array, halvings: Array | None, divisor: int) -> Array:
        halved = total if halvings is None else total >> halvings
        return (halved + divisor // 2) // divisor

    def add(self, a: Array, b: Array | int) -> Array:
        return a + b

    def multiply(self, a: Array, b: Array) -> Array:
        return np.asarray(a * b)

    def at_least(self, values: Array, lowest: int) -> Array:
        return np.asarray(np.maximum(values, lowest))

    def replace_from(self, values: Array, limit: int, replacement: int) -> Array:
        return np.where(values < limit, values, replacement)

    def to_float(self, values: Array, unit: float, halvings: Array | None) -> Array:
        scale = np.float32(unit) if halvings is None else np.ldexp(np.float32(unit), -halvings)
        return np.asarray(values.astype(np.float32) * scale)
