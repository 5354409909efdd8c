"""The few operations that a method may use. NumPy and the ONNX emitter each interpret them."""

from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

FLOAT_MAX = np.finfo(np.float32).max
MAX_ROW_LENGTH = 2**20


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    entries: NDArray[np.int32]


class Primitives(Protocol[T]):
    """Values are integers, one for each element or one for each row, unless said otherwise."""

    def index(self, x: T, step: float, last: int) -> T:
        """`min(round((max(x) - x) * step), last)` for float32 `x`, in float32 steps.

        NaN and +inf count as the largest finite value. A row of -inf gives `last` throughout.
        """

    def look_up(self, table: Table, index: T) -> T:
        """The entries at `index`, in row-major order."""

    def row_sum(self, values: T, largest: int) -> T:
        """The exact sum of each row, whose elements are at most `largest`."""

    def halvings(self, total: T, limit: int) -> T:
        """How often `total` must be halved to fall below `limit`."""

    def quotient(self, total: T, halvings: T | None, divisor: int) -> T:
        """`round((total >> halvings) / divisor)` for an odd constant, which needs no divider."""

    def add(self, a: T, b: T | int) -> T: ...

    def multiply(self, a: T, b: T) -> T: ...

    def at_least(self, values: T, lowest: int) -> T: ...

    def replace_from(self, values: T, limit: int, replacement: int) -> T:
        """`values` where they are below `limit`, else `replacement`."""

    def to_float(self, values: T, unit: float, halvings: T | None) -> T:
        """The float32 result `values * (unit * 2 ** -halvings)`."""
