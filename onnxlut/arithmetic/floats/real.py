"""The few operations that the arithmetic may use. NumPy and the ONNX emitter each interpret them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

Step = Literal[
    "add",
    "subtract",
    "multiply",
    "maximum",
    "minimum",
    "absolute",
    "sign",
    "floor",
    "round",
    "relu",
    "new_axis",
]
Reduction = Literal["sum", "max", "min"]

LARGEST = float(np.finfo(np.float32).max)
LEAST_NORMAL = float(np.finfo(np.float32).tiny)
_LEAST_NORMAL_HALF = float(np.finfo(np.float16).tiny)


@dataclass(frozen=True, eq=False)
class FloatTable:
    """Entries to look up, or a polynomial's coefficients from the constant term up."""

    name: str
    entries: NDArray[np.float32]


class FloatPrimitives(Protocol):
    """Values are float32 and broadcast as in NumPy. Each step rounds once."""

    def constant(self, value: ArrayLike) -> Any: ...

    def entries(self, table: FloatTable) -> list[float]:
        """For use as constants. The table counts as read."""

    def apply(self, step: Step, *operands: Any) -> Any: ...

    def clip(self, x: Any, low: float, high: float) -> Any:
        """NaN passes."""

    def choose(self, x: Any, limit: Any, below: Any, otherwise: Any) -> Any:
        """`below` where `x < limit`, which NaN is not."""

    def look_up(self, table: FloatTable, position: Any) -> Any:
        """The entries at whole positions within the table. NaN finds the last."""

    def reduce(self, reduction: Reduction, x: Any, axes: Sequence[int], keep: bool) -> Any:
        """With `keep` the axes stay, with length 1. The order of a sum is the runtime's."""


@dataclass(frozen=True, eq=False)
class Real:
    """A tensor in one reading of the primitives, with operators so that formulas read as formulas."""

    ops: FloatPrimitives
    value: Any

    def __add__(self, other: "Operand") -> "Real":
        return self._apply("add", self, other)

    def __sub__(self, other: "Operand") -> "Real":
        return self._apply("subtract", self, other)

    def __rsub__(self, other: float) -> "Real":
        return self._apply("subtract", other, self)

    def __mul__(self, other: "Operand") -> "Real":
        return self._apply("multiply", self, other)

    def __abs__(self) -> "Real":
        return self._apply("absolute", self)

    def maximum(self, other: "Real") -> "Real":
        """Runtimes disagree on NaN, as they do for `minimum`."""
        return self._apply("maximum", self, other)

    def minimum(self, other: "Real") -> "Real":
        return self._apply("minimum", self, other)

    def sign(self) -> "Real":
        """-1, 0 or 1. Runtimes disagree on the sign of NaN."""
        return self._apply("sign", self)

    def floor(self) -> "Real":
        return self._apply("floor", self)

    def round(self) -> "Real":
        """Halves go to the even number."""
        return self._apply("round", self)

    def with_new_axis(self) -> "Real":
        """A last axis of length 1."""
        return self._apply("new_axis", self)

    def relu(self) -> "Real":
        """Runtimes disagree on NaN here too."""
        return self._apply("relu", self)

    def clip(self, low: float, high: float) -> "Real":
        return Real(self.ops, self.ops.clip(self.value, low, high))

    def below(self, limit: "Operand", then: "Operand", otherwise: "Operand") -> "Real":
        return Real(self.ops, self.ops.choose(*map(self._unwrap, (self, limit, then, otherwise))))

    def above(self, limit: "Operand", then: "Operand", otherwise: "Operand") -> "Real":
        return Real(self.ops, self.ops.choose(*map(self._unwrap, (limit, self, then, otherwise))))

    def look_up(self, table: FloatTable) -> "Real":
        return Real(self.ops, self.ops.look_up(table, self.value))

    def polynomial(self, table: FloatTable) -> "Real":
        """By Horner's rule. Where a coefficient is too small for float16, the argument takes some of that.

        The shift is by powers of two, so the bits in float32 are the same.
        """
        coefficients, shift = self.ops.entries(table), 1
        while any(0 < abs(c) < _LEAST_NORMAL_HALF for c in coefficients[1:]):
            coefficients, shift = [c * 2**power for power, c in enumerate(coefficients)], shift * 2
        x, result = self if shift == 1 else self * (1 / shift), self.constant(coefficients.pop())
        for coefficient in reversed(coefficients):
            result = x * result + coefficient
        return result

    def reduce(self, reduction: Reduction, axes: Sequence[int], *, keep: bool = True) -> "Real":
        """No axes means all."""
        return Real(self.ops, self.ops.reduce(reduction, self.value, axes, keep))

    def constant(self, value: ArrayLike) -> "Real":
        """In the same reading as this value."""
        return Real(self.ops, self.ops.constant(value))

    def _apply(self, step: Step, *operands: "Operand") -> "Real":
        return Real(self.ops, self.ops.apply(step, *map(self._unwrap, operands)))

    def _unwrap(self, operand: "Operand") -> Any:
        return operand.value if isinstance(operand, Real) else self.ops.constant(operand)


Operand = Real | float
