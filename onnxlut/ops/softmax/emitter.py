"""The primitives as standard ONNX ops.

Only ops that other runtimes compute exactly are used, which rules out BitShift and Round. A shift is a
product with a power of two from a table, and a look-up is one-dimensional, which is the fast kind.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import TensorProto

from onnxlut.arithmetic.softmax.primitives import FLOAT_MAX, MAX_ROW_LENGTH, Table
from onnxlut.model.fragment import Fragment

FLOAT, DOUBLE, INT32, INT64 = TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.INT32, TensorProto.INT64
# Rows known to be no longer sum in int32 at 16 bits too, which is much faster than int64.
SHORT_ROW = 2**14


@dataclass(frozen=True)
class Value:
    name: str
    type: int = FLOAT
    per_row: bool = False
    flat: bool = False
    # For a row sum, the most that it can be. For halvings, the most there can be: the tensor
    # holds how many fewer a row needs, which takes one op less to count.
    most: int = 0


class Emitter:
    """Emits one softmax. `table_sizes` collects the bytes of each stored table."""

    def __init__(
        self,
        f: Fragment,
        axis: int,
        carry: str,
        table_sizes: dict[str, int],
        *,
        may_be_empty: bool,
        short_rows: bool,
    ) -> None:
        self._f, self._axis, self._table_sizes = f, axis, table_sizes
        self._may_be_empty, self._short_rows = may_be_empty, short_rows
        self._integer = FLOAT if carry == "float" else INT32
        self._elements = self._rows = ""  # Tensors with the two shapes that values come in.
        self._views: dict[str, Value] = {}

    def index(self, x: Value, step: float, last: int) -> Value:
        """Runtimes disagree on the maximum of a NaN and on its cast, so neither is relied on."""
        f, largest = self._f, self._number(FLOAT_MAX, FLOAT)
        # Where over every element is the slowest op here, but its stand-in needs Clip on integers.
        replace_nans = f.opset < 12 or self._integer == FLOAT
        scores = f.op("Where", f.op("Less", x.name, largest), x.name, largest) if replace_nans else x.name
        peak = f.clip(f.reduce_max(scores, self._axis), -float(FLOAT_MAX), float(FLOAT_MAX))
        if not replace_nans:
            # A sum of squares is NaN only if an element is: it cannot meet infinities of both signs.
            squares = f.reduce_sum(f.op("Mul", scores, scores), self._axis)
            peak = f.op("Where", f.op("Less", self._number(-1, FLOAT), squares), peak, largest)
        self._elements, self._rows = x.name, peak
        position = f.op("Sub", peak, scores)
        if step != 1:
            position = f.op("Mul", position, self._number(step, FLOAT))
        # Clip stands between Mul and Add, so that no runtime fuses them and rounds once.
        index = f.cast(f.op("Add", f.clip(position, 0, last), self._number(0.5, FLOAT)), INT32)
        if not replace_nans:
            # A NaN casts to 0 on ARM and to the least integer on x86. Whatever it is, it ends in the table.
            index = f.op("Clip", index, self._number(0, INT32), self._number(last, INT32))
        return self._flat(Value(index, INT32))

    def look_up(self, table: Table, index: Value) -> Value:
        return self._gather(table.name, table.entries.ravel(), self._integer, index)

    def row_sum(self, values: Value, largest: int) -> Value:
        most = largest * MAX_ROW_LENGTH
        if most >= 2**31 and self._short_rows:
            most = largest * SHORT_ROW
        terms = self._shaped(values)
        if most >= 2**31 and terms.type == INT32:
            terms = self._cast(terms, INT64)
        return self._flat(Value(self._f.reduce_sum(terms.name, self._axis), terms.type, True, most=most))

    def halvings(self, total: Value, limit: int) -> Value:
        f, count = self._f, max((total.most // limit).bit_length(), 1)
        thresholds = limit << np.arange(count, dtype=np.int64)[:, None]
        # tract keeps only 32 bits of an int64 constant, and a double holds these exactly.
        compared = self._cast(total, DOUBLE) if total.type == INT64 else total
        below = f.op("Less", compared.name, self._table(f"doublings_of_{limit}", thresholds, compared.type))
        spare = f.reduce_sum(f.cast(below, FLOAT), 0, keepdims=False)
        return Value(f.cast(spare, INT32), INT32, per_row=True, flat=True, most=count)

    def quotient(self, total: Value, halvings: Value | None, divisor: int) -> Value:
        """Estimate in float32, which may be one off, and settle that with an integer comparison."""
        f, kind = self._f, total.type
        estimate = f.op("Mul", self._cast(total, FLOAT).name, self._halved(1 / divisor, halvings))
        result = f.op("Floor", estimate) if kind == FLOAT else f.cast(estimate, kind)
        least = result  # The least sum that gives `result`.
        if divisor > 1:
            least = f.op("Mul", result, self._number(divisor, kind))
            least = f.op("Add", least, self._number(divisor // 2 + 1, kind))
            result = f.op("Add", result, self._number(1, kind))
        if halvings:
            powers = 1 << np.arange(halvings.most, -1, -1, dtype=np.int64)
            least = f.op("Mul", least, self._gather("powers_of_two", powers, kind, halvings).name)
        result = f.op("Sub", result, f.cast(f.op("Less", total.name, least), kind))
        return self._cast(replace(total, name=result), self._integer)

    def add(self, a: Value, b: Value | int) -> Value:
        if isinstance(b, int):
            return replace(a, name=self._f.op("Add", a.name, self._number(b, a.type)))
        return self._combine("Add", a, b)

    def multiply(self, a: Value, b: Value) -> Value:
        return self._combine("Mul", a, b)

    def at_least(self, values: Value, lowest: int) -> Value:
        floor = self._number(lowest, values.type)
        below = self._f.op("Less", values.name, floor)
        return replace(values, name=self._f.op("Where", below, floor, values.name))

    def replace_from(self, values: Value, limit: int, replacement: int) -> Value:
        below = self._f.op("Less", values.name, self._number(limit, values.type))
        other = self._number(replacement, values.type)
        return replace(values, name=self._f.op("Where", below, values.name, other))

    def to_float(self, values: Value, unit: float, halvings: Value | None) -> Value:
        result, scale = self._cast(values, FLOAT), self._halved(unit, halvings)
        if halvings:
            return self._combine("Mul", result, Value(scale, per_row=True, flat=True))
        result = replace(result, name=self._f.op("Mul", result.name, scale))
        if result.flat:
            return self._shaped(result)
        # Without this Reshape, ONNX Runtime moves the constant into the next MatMul and rounds differently.
        return Value(self._f.op("Reshape", result.name, self._f.op("Shape", self._elements)))

    def _halved(self, constant: float, halvings: Value | None) -> str:
        if halvings is None:
            return self._number(constant, FLOAT)
        halves = np.ldexp(np.float32(constant), np.arange(-halvings.most, 1))
        return self._gather("halvings", halves, FLOAT, halvings).name

    def _combine(self, op_type: str, a: Value, b: Value) -> Value:
        a, b = self._shaped(a), self._shaped(b)
        return Value(self._f.op(op_type, a.name, b.name), a.type, a.per_row and b.per_row)

    def _gather(self, hint: str, entries: NDArray[Any], kind: int, index: Value) -> Value:
        index = self._flat(self._cast(index, INT32))
        op_type = "GatherElements" if self._f.opset >= 11 else "Gather"
        found = self._f.op(op_type, self._table(hint, entries, kind), index.name, axis=0)
        return Value(found, kind, index.per_row, flat=True)

    def _table(self, hint: str, entries: NDArray[Any], kind: int) -> str:
        name = self._f.constant(entries, kind, hint)
        self._table_sizes[name] = entries.size * (8 if kind in (INT64, DOUBLE) else 4)
        return name

    def _number(self, value: float | np.floating[Any], kind: int) -> str:
        return self._f.constant(value, kind)

    def _cast(self, value: Value, kind: int) -> Value:
        return value if value.type == kind else replace(value, name=self._f.cast(value.name, kind), type=kind)

    def _flat(self, value: Value) -> Value:
        if value.flat:
            return value
        return replace(value, name=self._f.op("Reshape", value.name, self._f.ints(-1)), flat=True)

    def _shaped(self, value: Value) -> Value:
        if not value.flat:
            return value
        if value.name not in self._views:
            like = self._rows if value.per_row else self._elements
            name = self._f.restore_shape(value.name, like, self._may_be_empty)
            self._views[value.name] = replace(value, name=name, flat=False)
        return self._views[value.name]
