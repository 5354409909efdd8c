"""What every method has: a width, two tables, and arithmetic written against the primitives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from onnxlut.arithmetic.softmax.primitives import Primitives, T, Table
from onnxlut.choices import BITS, MAX_SUM_ENTRIES, OVERFLOWS, check_choice
from onnxlut.errors import InputError


def rounded(values: NDArray[Any]) -> NDArray[np.int32]:
    """To nearest, halves up."""
    return np.asarray(np.floor(values + 0.5), np.int32)


@dataclass(frozen=True)
class Method(ABC):
    name: ClassVar[str]
    step: ClassVar[float]  # How many entries of the exponential's table one unit of score spans.
    scales_exponentials: ClassVar[bool] = True  # Whether its result is those times a factor for each row.

    bits: int = 8
    sum_entries: int | None = None
    overflow: str = "shift"

    def __post_init__(self) -> None:
        check_choice("bits", self.bits, BITS)
        check_choice("overflow", self.overflow, OVERFLOWS)
        entries = self.sum_entries
        if entries is not None and not (type(entries) is int and 2 <= entries <= MAX_SUM_ENTRIES):
            raise InputError(f"sum entries must be from 2 to {MAX_SUM_ENTRIES:,}, not {entries!r}")

    @property
    def width(self) -> int:
        """Bits in an entry. The paper's int16 spends one on the sign."""
        return min(self.bits, 15)

    @property
    def one(self) -> int:
        """The entry that stands for 1.0."""
        return (1 << self.width) - 1

    @property
    def entry_bytes(self) -> int:
        """As the paper counts them: a narrow entry still takes a byte."""
        return 2 if self.bits == 16 else 1

    @property
    def tables(self) -> tuple[Table, Table]:
        return self.exp_table, self.sum_table

    @property
    def table_bytes(self) -> int:
        return sum(table.entries.size for table in self.tables) * self.entry_bytes

    @property
    def sum_limit(self) -> int | None:
        """The first integer row sum that is past the table, if the table has an end."""
        return None

    @property
    def divisor(self) -> int:
        """How much of a row's sum, once it is halved, one entry of the sum table spans."""
        return self.one

    @property
    def peak(self) -> int:
        """The exponential of a row's largest element."""
        return self.one

    @property
    @abstractmethod
    def exp_table(self) -> Table: ...

    @property
    @abstractmethod
    def sum_table(self) -> Table: ...

    @abstractmethod
    def exponentials(self, ops: Primitives[T], x: T) -> T:
        """The integers that stand for `exp(x - max(x))`."""

    @abstractmethod
    def softmax(self, ops: Primitives[T], x: T) -> T: ...

    def _table(self, role: str, entries: NDArray[np.int32]) -> Table:
        return Table(f"{self.name}_{self.bits}_{role}", entries)

    def __str__(self) -> str:
        words = [f"{self.name} at {self.bits} bits"]
        if self.sum_entries is not None:
            words.append(f"{self.sum_entries} sum entries")
        if self.overflow != "shift":
            words.append(f"overflow {self.overflow}")
        return ", ".join(words)
