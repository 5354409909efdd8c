"""The float primitives in NumPy: the model that the graph must match."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from onnxlut.arithmetic.floats.real import FloatTable, Real, Reduction, Step

Floats = NDArray[np.float32]

_STEPS: dict[Step, Callable[..., Any]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "absolute": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "round": np.rint,
    "new_axis": lambda x: x[..., None],
    "relu": lambda x: np.maximum(x, np.float32(0)),
}
_REDUCTIONS: dict[Reduction, tuple[np.ufunc, float]] = {
    "sum": (np.add, 0),
    "max": (np.maximum, -np.inf),
    "min": (np.minimum, np.inf),
}


class NumpyFloats:
    """`tables` collects those that were read, by name."""

    def __init__(self) -> None:
        self.tables: dict[str, FloatTable] = {}

    def evaluate(self, function: Callable[..., Real], *arguments: ArrayLike) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(function(*(Real(self, self.constant(x)) for x in arguments)).value)

    def constant(self, value: ArrayLike) -> Floats:
        return np.asarray(value, np.float32)

    def entries(self, table: FloatTable) -> list[float]:
        self.tables[table.name] = table
        return list(map(float, table.entries))

    def apply(self, step: Step, *operands: Floats) -> Floats:
        return np.asarray(_STEPS[step](*operands))

    def clip(self, x: Floats, low: float, high: float) -> Floats:
        return np.asarray(np.clip(x, np.float32(low), np.float32(high)))

    def choose(self, x: Floats, limit: Floats, below: Floats, otherwise: Floats) -> Floats:
        return np.where(x < limit, below, otherwise)

    def look_up(self, table: FloatTable, position: Floats) -> Floats:
        self.tables[table.name] = table
        last = table.entries.size - 1
        return np.asarray(table.entries[np.where(position < last, position, last).astype(np.int32)])

    def reduce(self, reduction: Reduction, x: Floats, axes: Sequence[int], keep: bool) -> Floats:
        function, initial = _REDUCTIONS[reduction]
        return np.asarray(function.reduce(x, tuple(axes) or None, keepdims=keep, initial=initial))
