"""The primitives as standard ops that give the bits of `onnxlut.softmax`, whatever the input."""

import math
from dataclasses import replace

import numpy as np

from onnxlut.arithmetic.softmax import Method
from onnxlut.arithmetic.softmax.primitives import FLOAT_MAX
from onnxlut.ops.softmax.graph.emitter import (
    DOUBLE,
    FLOAT,
    INT32,
    INT64,
    Emitter,
    Value,
    unit_below_one,
)
from onnxlut.ops.softmax.graph.layout import Layout

# Rows known to be no longer sum in int32 at 16 bits too, which is much faster than int64.
SHORT_ROW = 2**14
# One step of a search compares each row's sum with fewer thresholds than this.
_WIDEST_SEARCH = 64


class Probabilities(Emitter):
    """A sum is only compared, and never converted: as a float it may be inexact, or too large for float16."""

    def __init__(
        self, scores: Layout, axis: int, method: Method, table_sizes: dict[str, int], carry: str
    ) -> None:
        self._integer = FLOAT if carry == "float" else INT32
        super().__init__(scores, axis, method, table_sizes, self._integer)
        wide = self._integer == INT32 and method.bits == 16 and self._length > SHORT_ROW
        # tract keeps only 32 bits of an int64 constant, and a double holds these sums exactly.
        self._sum_type = DOUBLE if wide else self._integer
        self._sum_unit = self._unit if self._integer == FLOAT else 1
        self._limit: int | None = None

    def index(self, x: Value, step: float, last: int) -> Value:
        """Runtimes disagree on the maximum of a NaN and on its cast, so neither meets one."""
        f = self._f
        scores = self._at_most(x.name, float(FLOAT_MAX))
        peak = f.clip(f.reduce_max(scores, self._axis), -float(FLOAT_MAX), float(FLOAT_MAX))
        position = self._measure_from(peak, scores)
        if step != 1:
            position = f.op("Mul", position, self._number(step))
        return self._nearest(position, last)

    def row_sum(self, values: Value, largest: int) -> Value:
        f, terms = self._f, self._shaped(values, self._integer, self._sum_unit)
        if self._sum_type == DOUBLE:
            total = f.cast(f.reduce_sum(f.cast(terms, INT64), self._axis), DOUBLE)
        else:
            total = f.reduce_sum(terms, self._axis)
        return Value(self._rows.flatten(total), per_row=True)

    def halvings(self, total: Value, limit: int) -> Value:
        self._limit, counts = limit, np.array(self._possible_halvings(limit))
        thresholds = (limit << counts[:-1, None]) * self._sum_unit
        spare = self._unreached(total, self._table(f"doublings_of_{limit}", thresholds, self._sum_type))
        return Value(self._f.cast(spare, INT32), counts[::-1], per_row=True, hint="halvings")

    def quotient(self, total: Value, halvings: Value | None, divisor: int) -> Value:
        """Search among the least sums that give each quotient, one digit of the answer at a time."""
        f, kind = self._f, self._sum_type
        lowest, highest = total.least // divisor, self._largest_quotient(self._limit, divisor)
        radix, digits = _digits(highest - lowest + 1)
        unit, powers = self._sum_unit, ""
        if halvings:
            # In float, the two factors of a threshold share its size so that each fits float16.
            unit = unit_below_one(divisor) / 2 if kind == FLOAT else 1
            doublings = replace(halvings, entries=1 << halvings.table, hint="powers_of_two")
            powers = self._flat(doublings, kind, self._sum_unit / unit)
        found = ""  # By how much the quotient is known to exceed `lowest`.
        for stride in (radix**power for power in reversed(range(digits))):
            candidates = lowest + stride * np.arange(1, radix)[:, None]
            least = self._table("least_sums", (candidates * divisor - divisor // 2) * unit, kind)
            if found:
                known = found if kind == self._address else f.cast(found, kind)
                least = f.op("Add", least, f.op("Mul", known, self._number(divisor * unit, kind)))
            if powers:
                least = f.op("Mul", least, powers)
            digit = f.op("Sub", self._number(radix - 1), self._unreached(total, least))
            digit = digit if self._address == FLOAT else f.cast(digit, INT32)
            if stride > 1:
                digit = f.op("Mul", digit, self._number(stride, self._address))
            found = f.op("Add", found, digit) if found else digit
        return Value(self._as_int32(found, self._address), lowest + np.arange(radix**digits), per_row=True)

    def _unreached(self, total: Value, thresholds: str) -> str:
        """How many of a column of thresholds lie above each sum, as a float."""
        f, sides = self._f, (total.name, thresholds)
        if self._sum_type == INT32:  # QNN cannot compile a comparison that broadcasts an int32 sum.
            sides = f.op("Sub", *sides), self._number(0, INT32)
        return f.reduce_sum(f.cast(f.op("Less", *sides), FLOAT), 0, keepdims=False)

    def to_float(self, values: Value, unit: float, halvings: Value | None) -> Value:
        """The last factor is a tensor even if constant: ONNX Runtime moves a number into the next MatMul."""
        f, scale = self._f, float(np.float32(unit))
        if values.times is None:
            result = self._shaped(values, FLOAT, scale)
            scale = 1
        else:
            share = unit_below_one(self._method.one)
            factors = self._shaped(values, FLOAT, self._unit), self._shaped(values.times, FLOAT, share)
            result, scale = f.op("Mul", *factors), scale / (self._unit * share)
            halvings = halvings or replace(values.times, entries=np.zeros_like(values.times.table))
        if halvings is None:
            return Value(result)
        halves = replace(halvings, entries=np.exp2(-halvings.table), hint="halvings")
        return Value(f.op("Mul", result, self._shaped(halves, FLOAT, scale)))


def _digits(answers: int) -> tuple[int, int]:
    """The smallest radix, at the fewest digits, that tells this many answers apart."""
    digits = 1
    while _WIDEST_SEARCH**digits < answers:
        digits += 1
    return max(math.ceil(answers ** (1 / digits)), 2), digits
