"""The few operations that the arithmetic may use. NumPy and the ONNX emitter each interpret them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

Step = Literal["add", "subtract", "multiply", "absolute", "sign", "floor", "relu"]
Reduction = Literal["sum", "max"]

LARGEST = float(np.finfo(np.float32).max)
LEAST_NORMAL = float(np.finfo(np.float32).tiny)


@dataclass(frozen=True, eq=False)
class FloatTable:
    """Entries to look up, or a polynomial's coefficients from the constant term up."""

    name: str
    entries: NDArray[np.float32]


class FloatPrimitives(Protocol):
    """Values are float32 and broadcast as in NumPy. Each step rounds once."""

    def constant(self, value: ArrayLike) -> Any: ...

    def coefficients(self, table: FloatTable) -> Sequence[Any]:
        """A constant for each entry."""

    def apply(self, step: Step, *operands: Any) -> Any: ...

    def clip(self, x: Any, low: float, high: float) -> Any:
        """NaN passes."""

    def choose(self, x: Any, limit: Any, below: Any, otherwise: Any) -> Any:
        """`below` where `x < limit`, which NaN is not."""

    def look_up(self, table: FloatTable, position: Any) -> Any:
        """The entries at whole positions within the table. NaN finds the last."""

    def reduce(self, reduction: Reduction, x: Any, axes: Sequence[int]) -> Any:
        """The axes stay, with length 1. The order of a sum is the runtime's."""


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

    def sign(self) -> "Real":
        """-1, 0 or 1. Runtimes disagree on the sign of NaN."""
        return self._apply("sign", self)

    def floor(self) -> "Real":
        return self._apply("floor", self)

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
        """By Horner's rule."""
        *lower, result = (Real(self.ops, value) for value in self.ops.coefficients(table))
        for coefficient in reversed(lower):
            result = self * result + coefficient
        return result

    def reduce(self, reduction: Reduction, axes: Sequence[int]) -> "Real":
        return Real(self.ops, self.ops.reduce(reduction, self.value, axes))

    def constant(self, value: ArrayLike) -> "Real":
        """In the same reading as this value."""
        return Real(self.ops, self.ops.constant(value))

    def _apply(self, step: Step, *operands: "Operand") -> "Real":
        return Real(self.ops, self.ops.apply(step, *map(self._unwrap, operands)))

    def _unwrap(self, operand: "Operand") -> Any:
        return operand.value if isinstance(operand, Real) else self.ops.constant(operand)


Operand = Real | float
