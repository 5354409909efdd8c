"""The primitives as the fewest standard ops, for weights that only mix V.

Each op on the scores is a pass over memory, and there are six: maximum, subtract, round to a byte, widen,
look up and sum. The integers stay in float, since a float product is all that reads them.
"""

import numpy as np
from onnx import TensorProto

from onnxlut.arithmetic.softmax import Method
from onnxlut.arithmetic.softmax.primitives import FLOAT_MAX
from onnxlut.ops.softmax.graph.emitter import (
    EXACT_IN_FLOAT16,
    FLOAT,
    FLOAT16_MAX,
    INT32,
    Emitter,
    Value,
    unit_below_one,
)
from onnxlut.ops.softmax.graph.layout import Layout

# The first with GatherElements, and with axes that count from the end.
OLDEST_OPSET = 11
_BYTE = 255
# Lifts a quotient that is exactly whole over the rounding errors on the way to it.
_LIFT = 1 + 2**-22


def fits(method: Method) -> bool:
    """Whether float16 holds every index into the sum table."""
    return method.sum_table.entries.size < EXACT_IN_FLOAT16


class Weights(Emitter):
    """The scores come multiplied by `gain`. The result is still to be multiplied by its `row_factor`."""

    def __init__(
        self, scores: Layout, method: Method, table_sizes: dict[str, int], in_bytes: bool, gain: float
    ) -> None:
        super().__init__(scores, -1, method, table_sizes, FLOAT)
        self._gain, self._in_bytes = gain, in_bytes
        self._limit: int | None = None
        # The power of two for no halving. It takes a stored sum to within an octave of its quotient.
        self._unhalved = 2 * unit_below_one(method.divisor) / self._unit

    def index(self, x: Value, step: float, last: int) -> Value:
        """A byte is within a table of 256 entries whatever it was made from, so NaN needs no guard."""
        f = self._f
        peak = f.clip(f.reduce_max(x.name, -1), -float(FLOAT_MAX), float(FLOAT_MAX))
        position = self._measure_from(peak, x.name)
        if step != self._gain:
            position = f.op("Mul", position, self._number(step / self._gain))
        if last > _BYTE or not self._in_bytes:
            # The distance of +inf from the bounded peak is negative.
            return self._nearest(f.clip(position, 0, last), last)
        # With a scale of 1, QuantizeLinear only rounds and saturates.
        byte = f.op("QuantizeLinear", position, self._number(1), self._number(0, TensorProto.UINT8))
        return Value(self._elements.flatten(f.cast(byte, INT32)), np.minimum(np.arange(_BYTE + 1), last))

    def row_sum(self, values: Value, largest: int) -> Value:
        total = self._f.reduce_sum(self._shaped(values, FLOAT, self._unit), -1)
        return Value(self._rows.flatten(total), per_row=True)

    def halvings(self, total: Value, limit: int) -> Value:
        """Not their count but their power of two, as a sum over the octaves that a row is below."""
        f, self._limit, counts = self._f, limit, np.array(self._possible_halvings(limit))[:, None]
        thresholds = np.minimum((limit << counts) * self._unit, FLOAT16_MAX)
        below = f.op("Less", total.name, self._table(f"doublings_of_{limit}", thresholds, FLOAT))
        terms = np.ldexp(self._unhalved, -np.minimum(counts + 1, counts[-1]))
        return Value(f.op("MatMul", self._table("halvings", terms.ravel(), FLOAT), f.cast(below, FLOAT)))

    def quotient(self, total: Value, halvings: Value | None, divisor: int) -> Value:
        f, highest = self._f, self._largest_quotient(self._limit, divisor)
        position, unit = total.name, self._unit
        if halvings:
            position, unit = f.op("Mul", position, halvings.name), unit * self._unhalved
        if divisor > 1:
            position = f.op("Add", position, self._number(divisor // 2 * unit))
            position = f.op("Mul", position, self._number(_LIFT / (divisor * unit)))
        if halvings is None:
            position = f.clip(position, 0, highest)
        # Float16 may round a sum at the end of its octave a little further, so the last entry is repeated.
        quotients = np.minimum(np.arange(highest + 2 + highest // 64), highest)
        return Value(f.cast(position, INT32), quotients, per_row=True)

    def to_float(self, values: Value, unit: float, halvings: Value | None) -> Value:
        f, left_in = self._f, self._unhalved if halvings else 1
        if values.times is None:
            result = self._shaped(values, FLOAT, unit)
            factor = halvings and f.op("Mul", halvings.name, self._number(1 / left_in))
        else:
            result = self._shaped(values, FLOAT, self._unit)
            factor = self._flat(values.times, FLOAT, unit / (self._unit * left_in))
            factor = f.op("Mul", factor, halvings.name) if halvings else factor
        return Value(result, row_factor=self._rows.restore(factor) if factor else "")
