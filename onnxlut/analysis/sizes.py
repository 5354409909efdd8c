"""Sizes that are not numbers until the model runs.

A symbol is a product in one spelling, such as `12*batch*length`, so equal symbols are equal in every run.
Its factors are the names of input dimensions, and unknowns, which hold a `?`.
"""

import hashlib
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from fractions import Fraction

Size = int | str | None
Dims = tuple[Size, ...]

_LARGEST = 2**62
_MOST_FACTORS = 8
_NAME = re.compile(r"[^\d*|?][^*|?]*")
_UNNAMED = "?input_"
_FRESH = itertools.count()


def fresh() -> str:
    """An unknown that equals no other."""
    return f"?{next(_FRESH)}"


def unknown(*recipe: object) -> str:
    """An unknown that equals those made by the same recipe."""
    return f"?_{hashlib.blake2b(repr(recipe).encode(), digest_size=8).hexdigest()}"


def is_name(size: Size) -> bool:
    return isinstance(size, str) and _NAME.fullmatch(size) is not None


def follows_inputs(size: Size) -> bool:
    """Whether it is a product of input dimensions, and so changes with them."""
    return isinstance(size, str) and "?" not in size.replace(_UNNAMED, "")


def unnamed(*place: object) -> str:
    """An input's dimension that has no name of its own."""
    return unknown(*place).replace("?_", _UNNAMED)


def named(dims: Dims | None) -> Dims | None:
    """With only the numbers, and the names that the model itself has."""
    return dims and tuple(size if isinstance(size, int) or is_name(size) else None for size in dims)


def product(sizes: Iterable[Size], over: Iterable[Size] = ()) -> Size:
    """`over` must divide it, as it does in a Reshape that runs."""
    number, factors = Fraction(1), Counter[str]()
    for size, power in [*((size, 1) for size in sizes), *((size, -1) for size in over)]:
        if size is None or (size == 0 and power < 0):
            return None
        for part in str(size).split("*"):
            if isinstance(size, int) or part[0].isdecimal():
                number *= Fraction(part) ** power
            else:
                factors[part] += power
    if -factors or number < 0 or max(number.as_integer_ratio()) > _LARGEST or factors.total() > _MOST_FACTORS:
        return None
    if not (+factors and number):
        return int(number) if number.denominator == 1 else None
    return "*".join([str(number)] * (number != 1) + sorted(factors.elements()))


def quotient(a: int | str, b: int | str) -> Size:
    """Rounded down."""
    exact = product([a], [b])
    return unknown("quotient", a, b) if exact is None or "/" in str(exact) else exact


def total(sizes: Sequence[Size]) -> Size:
    symbols = sorted(size for size in sizes if isinstance(size, str))
    numbers = [size for size in sizes if isinstance(size, int)]
    if None in sizes or min(numbers, default=0) < 0:
        return None
    if not symbols:
        return sum(numbers) if sum(numbers) <= _LARGEST else None
    alike = len(set(symbols)) == 1 and not any(numbers)
    return product([len(symbols), symbols[0]]) if alike else unknown("sum", symbols, sum(numbers))


def broadcast(shapes: Sequence[Dims | None]) -> Dims | None:
    known = [shape for shape in shapes if shape is not None]
    if not known or len(known) < len(shapes):
        return None
    rank = max(map(len, known))
    columns = zip(*[(1,) * (rank - len(shape)) + shape for shape in known], strict=True)
    return tuple(_widest({*sizes} - {1}) for sizes in columns)


def _widest(sizes: set[Size]) -> Size:
    """Either of two symbols may be 1, so the result is a factor that lists them both."""
    numbers = [size for size in sizes if isinstance(size, int)]
    if numbers or len(sizes) < 2 or None in sizes:
        return min(numbers) if numbers else None if None in sizes else min(map(str, sizes), default=1)
    symbols = (unknown(size) if "*" in str(size) else str(size) for size in sizes)
    options = {option for symbol in symbols for option in symbol.removeprefix("?|").split("|")}
    return "|".join(["?", *sorted(options)]) if len(options) <= _MOST_FACTORS else None
