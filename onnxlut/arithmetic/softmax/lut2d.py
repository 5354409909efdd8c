"""The paper's two-dimensional table: `S[round(10 e / Q)][round(sum / Q)]`, with no multiplier."""

from functools import cached_property

import numpy as np

from onnxlut.arithmetic.softmax.method import Method, rounded
from onnxlut.arithmetic.softmax.primitives import Primitives, T, Table

_TENTHS = 10
_EXP_ENTRIES = {16: 101, 8: 101, 4: 48, 2: 12}
_COLUMNS = {16: 60, 8: 60, 4: 29, 2: 8}


class Lut2d(Method):
    name = "lut2d"
    scales_exponentials = False
    step = _TENTHS

    @property
    def _columns(self) -> int:
        return self.sum_entries or _COLUMNS[self.bits]

    @property
    def sum_limit(self) -> int:
        return (self._columns + 1) * self.one - self.one // 2

    @cached_property
    def exp_table(self) -> Table:
        entries = rounded(self.one * np.exp(-np.arange(_EXP_ENTRIES[self.bits]) / _TENTHS))
        entries[-1] = 0  # Masked elements land here.
        return self._table("exp", entries)

    @cached_property
    def sum_table(self) -> Table:
        """Row `i` is for `i` tenths; column 0 is for a sum of 1."""
        i, j = np.ogrid[: _TENTHS + 1, 1 : self._columns + 1]
        return self._table("sum", rounded(self.one * i / (_TENTHS * j)))

    @cached_property
    def _row_starts(self) -> Table:
        """Where the row for each exponential starts. In hardware this is address wiring."""
        return self._table("rows", rounded(_TENTHS * self.exp_table.entries / self.one) * self._columns)

    def _index(self, ops: Primitives[T], x: T) -> T:
        return ops.index(x, self.step, self.exp_table.entries.size - 1)

    def exponentials(self, ops: Primitives[T], x: T) -> T:
        return ops.look_up(self.exp_table, self._index(ops, x))

    def softmax(self, ops: Primitives[T], x: T) -> T:
        index = self._index(ops, x)
        total = ops.row_sum(ops.look_up(self.exp_table, index), self.one)
        halvings = ops.halvings(total, self.sum_limit) if self.overflow == "shift" else None
        j = ops.at_least(ops.quotient(total, halvings, self.divisor), 1)
        if halvings is None:
            j = ops.replace_from(j, self._columns, self._columns)
        address = ops.add(ops.look_up(self._row_starts, index), ops.add(j, -1))
        return ops.to_float(ops.look_up(self.sum_table, address), 1 / self.one, halvings)
