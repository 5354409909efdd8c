"""Base-2 exponentials, normalised by the sum's leading one: 48 entries for any row length."""

import math
from functools import cached_property

import numpy as np

from onnxlut.arithmetic.softmax.method import Method, rounded
from onnxlut.arithmetic.softmax.primitives import Primitives, T, Table
from onnxlut.errors import InputError

_FRACTIONS = 16
_RECIPROCALS = 32


class Exp2(Method):
    name = "exp2"
    step = _FRACTIONS / math.log(2)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sum_entries not in (None, _RECIPROCALS):
            raise InputError(
                f"exp2 always has {_RECIPROCALS} sum entries, which cover any row; "
                "--sum-entries is for rexp and lut2d"
            )

    @property
    def _word(self) -> int:
        """Bits in a shifted exponential.

        11 is the most whose sum over 2^20 elements fits int32, and 16 the most whose product
        with a 15-bit reciprocal does.
        """
        return 16 if self.bits == 16 else 11

    @property
    def divisor(self) -> int:
        return 1

    @property
    def peak(self) -> int:
        return self.one << (self._word - self.width)

    @cached_property
    def exp_table(self) -> Table:
        return self._table("exp", rounded(self.one * np.exp2(-np.arange(_FRACTIONS) / _FRACTIONS)))

    @cached_property
    def sum_table(self) -> Table:
        midpoints = 1 + (np.arange(_RECIPROCALS) + 0.5) / _RECIPROCALS
        entries = rounded(self.one / midpoints)
        # One-hot rows land on the last entry, and exactly a half makes them exactly 1.
        entries[-1] = 1 << (self.width - 1)
        return self._table("sum", entries)

    @cached_property
    def _shifted(self) -> Table:
        """Every rounded shift of the mantissas, down to 0: portable graphs have no shift op."""
        shift, fraction = np.divmod(np.arange(_FRACTIONS * (self._word + 1) + 1), _FRACTIONS)
        doubled = self.exp_table.entries[fraction] << (self._word - self.width + 1)
        return self._table("exp_shifted", (((doubled >> shift) + 1) >> 1).astype(np.int32))

    def exponentials(self, ops: Primitives[T], x: T) -> T:
        index = ops.index(x, self.step, self._shifted.entries.size - 1)
        return ops.look_up(self._shifted, index)

    def softmax(self, ops: Primitives[T], x: T) -> T:
        e = self.exponentials(ops, x)
        # Only a row of -inf sums to less, and its zeros may meet any reciprocal.
        total = ops.at_least(ops.row_sum(e, self.peak), _RECIPROCALS)
        halvings = ops.halvings(total, 2 * _RECIPROCALS)
        after_leading_one = ops.add(ops.quotient(total, halvings, self.divisor), -_RECIPROCALS)
        product = ops.multiply(e, ops.look_up(self.sum_table, after_leading_one))
        return ops.to_float(product, 1 / (self.one * _RECIPROCALS), halvings)
