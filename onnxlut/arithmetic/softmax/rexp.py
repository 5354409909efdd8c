"""The paper's normalised reciprocal exponentiation: `E[round(d)] * A[round(sum / Q)]`."""

from functools import cached_property

import numpy as np

from onnxlut.arithmetic.softmax.method import Method, rounded
from onnxlut.arithmetic.softmax.primitives import Primitives, T, Table

_EXP_ENTRIES = {16: 13, 8: 8, 4: 5, 2: 3}


class Rexp(Method):
    name = "rexp"
    step = 1.0

    @property
    def _entries(self) -> int:
        return self.sum_entries or (7 if self.bits == 2 else 16)

    @property
    def sum_limit(self) -> int:
        return self._entries * self.one - self.one // 2

    @cached_property
    def exp_table(self) -> Table:
        distances = np.arange(_EXP_ENTRIES[self.bits])
        return self._table("exp", rounded(self.one * np.exp(-distances)))

    @cached_property
    def sum_table(self) -> Table:
        # No live row has a sum of 0, so that entry serves as the paper's zero past the end.
        reciprocals = rounded(self.one / np.arange(1, self._entries))
        return self._table("sum", np.insert(reciprocals, 0, 0))

    def exponentials(self, ops: Primitives[T], x: T) -> T:
        return ops.look_up(self.exp_table, ops.index(x, self.step, self.exp_table.entries.size - 1))

    def softmax(self, ops: Primitives[T], x: T) -> T:
        e = self.exponentials(ops, x)
        total = ops.row_sum(e, self.one)
        halvings = ops.halvings(total, self.sum_limit) if self.overflow == "shift" else None
        j = ops.quotient(total, halvings, self.divisor)
        if halvings is None:
            j = ops.replace_from(j, self._entries, 0)
        product = ops.multiply(e, ops.look_up(self.sum_table, j))
        return ops.to_float(product, 1 / self.one**2, halvings)
