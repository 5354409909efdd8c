"""What both spellings of the primitives share: tables, and integers that fit a float16 provider.

An integer in a float tensor is stored times a power of two, its unit. That changes no bit of a float32
result, and keeps a row's sum and the product of two entries within float16's range.
Only ops that other runtimes compute exactly are used, which rules out BitShift and Round.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from onnx import TensorProto

from onnxlut.arithmetic.softmax import Method
from onnxlut.arithmetic.softmax.primitives import MAX_ROW_LENGTH, Table
from onnxlut.ops.softmax.graph.layout import Layout

Array = NDArray[Any]
FLOAT, DOUBLE, INT32, INT64 = TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.INT32, TensorProto.INT64
FLOAT16_MAX = 65504
EXACT_IN_FLOAT16 = 2048
# A row's largest exponential is under 2^-3. That leaves room for sums of thousands of them times V.
_HEADROOM = 3


@dataclass(frozen=True)
class Value:
    """With `entries`, the tensor holds flat int32 indices into them.

    A look-up waits so until its result is needed, and arithmetic on it only changes the table.
    """

    name: str
    entries: Array | None = None
    per_row: bool = False
    hint: str = "table"
    least: int = 0  # A sum counts as no less than this.
    times: "Value | None" = None  # A factor for each row that is still to be multiplied in.
    row_factor: str = ""  # The same for a finished result, as a float32 tensor.

    @property
    def table(self) -> Array:
        assert self.entries is not None
        return self.entries


def unit_below_one(largest: int) -> float:
    return math.ldexp(1, -largest.bit_length())


class Emitter:
    """Emits one softmax. `table_sizes` collects the bytes of each stored table."""

    def __init__(
        self, scores: Layout, axis: int, method: Method, table_sizes: dict[str, int], integer: int
    ) -> None:
        self._f, self._axis, self._method, self._table_sizes = scores.f, axis, method, table_sizes
        self._elements = self._rows = scores.threaded()  # `_measure_from` sets that of the rows.
        self._length = scores.size(axis) or MAX_ROW_LENGTH
        self._most = method.peak * self._length  # The largest sum.
        self._unit = unit_below_one(method.peak << _HEADROOM)
        while self._most * self._unit > FLOAT16_MAX:
            self._unit /= 2
        # Float16 could round the address of a large table past its end.
        self._address = integer if method.sum_table.entries.size <= EXACT_IN_FLOAT16 else INT32
        self._gathered: dict[tuple[str, str], str] = {}

    def look_up(self, table: Table, index: Value) -> Value:
        entries = table.entries.ravel()
        # An entry of the index that no row reaches may lie outside the table.
        found = entries if index.entries is None else entries.take(index.entries, mode="clip")
        return replace(index, entries=found.astype(np.int64), hint=table.name)

    def add(self, a: Value, b: Value | int) -> Value:
        if isinstance(b, int):
            return replace(a, entries=a.table + b)
        total = self._f.op("Add", self._shaped(a, self._address), self._shaped(b, self._address))
        return Value(self._elements.flatten(self._as_int32(total, self._address)))

    def multiply(self, a: Value, b: Value) -> Value:
        return replace(a, times=b)

    def at_least(self, values: Value, lowest: int) -> Value:
        if values.entries is None:
            return replace(values, least=lowest)
        return replace(values, entries=np.maximum(values.entries, lowest))

    def replace_from(self, values: Value, limit: int, replacement: int) -> Value:
        return replace(values, entries=np.where(values.table < limit, values.table, replacement))

    def _measure_from(self, peak: str, scores: str) -> str:
        """How far each score lies below its row's peak."""
        self._rows = self._elements.reduced(peak, self._axis)
        return self._f.op("Sub", peak, scores)

    def _nearest(self, position: str, last: int) -> Value:
        """The bound stands before the Add, so that no runtime fuses that with a Mul and rounds once."""
        lifted = self._f.op("Add", self._at_most(position, last), self._number(0.5))
        return Value(self._elements.flatten(self._f.cast(lifted, INT32)))

    def _at_most(self, x: str, limit: float) -> str:
        """Unlike Clip, this gives `limit` for NaN in every runtime."""
        return self._f.op("Where", self._f.op("Less", x, self._number(limit)), x, self._number(limit))

    def _possible_halvings(self, limit: int) -> range:
        """At least two. A row with any weight sums to its peak or more."""
        fewest, most = ((total // limit).bit_length() for total in (self._method.peak, self._most))
        return range(fewest, max(most, fewest + 1) + 1)

    def _largest_quotient(self, limit: int | None, divisor: int) -> int:
        """That of a sum which was halved to below `limit`, or else of the first sum past the table."""
        largest = limit - 1 if limit else min(self._most, self._method.sum_limit or self._most)
        return (largest + divisor // 2) // divisor

    def _shaped(self, value: Value, kind: int, unit: float = 1) -> str:
        """The entries that a value stands for, times `unit`, in the shape of the scores or of their sums."""
        key = value.name, self._stored(value, kind, unit)
        if key not in self._gathered:
            self._gathered[key] = self._layout(value).restore(self._flat(value, kind, unit))
        return self._gathered[key]

    def _flat(self, value: Value, kind: int, unit: float = 1) -> str:
        op_type = "GatherElements" if self._f.opset >= 11 else "Gather"
        axis = int(self._layout(value).lanes > 1)
        return self._f.op(op_type, self._stored(value, kind, unit), value.name, axis=axis)

    def _layout(self, value: Value) -> Layout:
        return self._rows if value.per_row else self._elements

    def _stored(self, value: Value, kind: int, unit: float) -> str:
        entries, lanes = value.table * unit, self._layout(value).lanes
        return self._table(value.hint, entries if lanes == 1 else np.tile(entries, (lanes, 1)), kind)

    def _table(self, hint: str, entries: Array, kind: int) -> str:
        name = self._f.constant(entries, kind, hint)
        self._table_sizes[name] = entries.size * (8 if kind == DOUBLE else 4)
        return name

    def _number(self, value: ArrayLike, kind: int = FLOAT) -> str:
        return self._f.constant(value, kind)

    def _as_int32(self, x: str, kind: int) -> str:
        return x if kind == INT32 else self._f.cast(x, INT32)
