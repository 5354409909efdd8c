"""Running the NumPy model while keeping the integers that a circuit would hold on the way."""

from dataclasses import dataclass

import numpy as np

from onnxlut.arithmetic.softmax import Method
from onnxlut.arithmetic.softmax.numpy_primitives import Array, NumpyPrimitives
from onnxlut.arithmetic.softmax.primitives import Table


@dataclass(frozen=True)
class Signal:
    """Unsigned values of up to `bits` bits: [rows, length], or [rows] for one that a row shares."""

    name: str
    bits: int
    values: Array


class Trace(NumpyPrimitives):
    """`signals` are in the order of the data path. `step`, `last_index` and `unit` are its constants."""

    def __init__(self, method: Method, scores: Array) -> None:
        super().__init__()
        self._sum_table = method.sum_table
        output = method.softmax(self, scores)
        self.signals = [
            Signal("input_bits", 32, scores.view(np.uint32)),
            Signal("index", 16, self._index),
            Signal("exponential", 16, self._exponentials),
            Signal("sum", 40, self._total[:, 0]),
            Signal("shift", 8, np.broadcast_to(self._shift, self._total.shape)[:, 0]),
            Signal("address", 32, np.broadcast_to(self._address, scores.shape)),
            Signal("result", 32, self._result),
            Signal("output_bits", 32, output.view(np.uint32)),
        ]

    def index(self, x: Array, step: float, last: int) -> Array:
        self.step, self.last_index, self._index = np.float32(step), last, super().index(x, step, last)
        return self._index

    def look_up(self, table: Table, index: Array) -> Array:
        if table is self._sum_table:
            self._address = index
        return super().look_up(table, index)

    def row_sum(self, values: Array, largest: int) -> Array:
        self._exponentials, self._total = values, super().row_sum(values, largest)
        return self._total

    def to_float(self, values: Array, unit: float, halvings: Array | None) -> Array:
        self.unit, self._result, self._shift = np.float32(unit), values, 0 if halvings is None else halvings
        return super().to_float(values, unit, halvings)
