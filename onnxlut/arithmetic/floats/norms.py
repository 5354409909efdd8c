"""Norms. The search for a root runs once a row, against all its candidates at once, so it takes few nodes.

A row is first scaled by a power of two. That rounds nothing, and its squares then fit even in float16.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from onnxlut.arithmetic.floats.division import inverse_root, root_step, square_root
from onnxlut.arithmetic.floats.real import Operand, Real, Reduction
from onnxlut.arithmetic.floats.rows import shrunk_sum

LARGEST_EPSILON = 2.0**60
# A row's size is compared with odd powers of two. Above the last, float32 cannot square it either.
_FIRST_LEVEL, _LAST_LEVEL = -125, 65
# Float16 holds these levels and their scales.
_HALF_LEVELS = range(-13, 16, 2)
# A scaled row is at most this large, so float16 can sum the squares of a row of this length.
_PEAK, _LONG_ROW = 4.0, 4096
_LONGEST_ROW = 2.0**32
# The least sum of squares for which there is a guess, as a share of the peak's square.
_LEAST_SUM = 2.0**-10


@dataclass(frozen=True)
class Rows:
    """Where a tensor's rows lie, and how many values each has. No axes means all."""

    axes: Sequence[int]
    count: Operand
    rank: int | None = None

    def reduce(self, reduction: Reduction, x: Real) -> Real:
        return x.reduce(reduction, self.from_front(self.axes))

    def from_front(self, axes: Sequence[int]) -> list[int]:
        """ONNX Runtime 1.23 does not reduce an empty tensor over an axis that counts from the end."""
        return [axis + (self.rank or 0) if axis < 0 else axis for axis in axes]

    def best(self, x: Real, candidates: Callable[[Real], Real]) -> Real:
        """The largest of the candidates for each row's one value."""
        (last,) = self.from_front([-1])
        if last in self.from_front(self.axes):
            return candidates(x).reduce("max", [last])
        return candidates(x.with_new_axis()).reduce("max", [self.rank or -1], keep=False)

    @property
    def counts(self) -> tuple[float, float]:
        """The least and the most that the count may be."""
        return (1, _LONGEST_ROW) if isinstance(self.count, Real) else (self.count, self.count)


@dataclass(frozen=True)
class Normalised:
    """`value` is `(x - mean) * inverse`. Only a centred norm takes the mean off."""

    value: Real
    mean: Real
    inverse: Real


def normalise(x: Real, rows: Rows, epsilon: float, *, centre: bool) -> Normalised:
    """A layer norm with `centre`, and else an RMS norm."""
    share, root = _share_and_root(rows.count)
    total, factor = shrunk_sum(x, rows.from_front(rows.axes), rows.count)
    mean = total * (share if factor == 1 else share * (1 / factor))
    if centre:
        low, high = rows.reduce("min", x), rows.reduce("max", x)
        # Rounding may take a mean outside its row, and a constant row would then not be centred on 0.
        mean, size = mean.maximum(low).minimum(high), high - low
    else:
        size = rows.reduce("max", abs(x))
    scaled, scale, inverse = _scaled(x - mean if centre else x, rows, size, root, epsilon)
    inverse = inverse * (root * math.sqrt(2))
    of_no_size = epsilon**-0.5 if epsilon else math.inf
    return Normalised(scaled * inverse, mean, size.above(0, inverse * scale, size + of_no_size))


def unit_length(x: Real, rows: Rows) -> Real:
    """Each row over its length. A row of zeros stays so."""
    scaled, _, inverse = _scaled(x, rows, rows.reduce("max", abs(x)), 1, 0)
    return scaled * (inverse * math.sqrt(2))


def length(x: Real, rows: Rows) -> Real:
    """The root of the sum of squares. That of a square comes out exactly."""
    size, levels = rows.reduce("max", abs(x)), np.exp2(_HALF_LEVELS)
    scales = _PEAK / levels
    down = rows.best(size, lambda s: s.below(s.constant(levels), s.constant(scales), scales[-1]))
    up = rows.best(size, lambda s: s.below(s.constant([-math.inf, *levels[:-1]]), 0, s.constant(1 / scales)))
    scaled = x * down
    return square_root(rows.reduce("sum", scaled * scaled)) * up


def _share_and_root(count: Operand) -> tuple[Operand, Operand]:
    if not isinstance(count, Real):
        return 1 / count, math.sqrt(count)
    inverse = inverse_root(count)
    share = inverse * inverse
    return share + share * (1 - count * share), count * inverse


def _scaled(x: Real, rows: Rows, size: Real, root: Operand, epsilon: float) -> tuple[Real, Real, Real]:
    """The scaled rows, their scales, and `1 / sqrt(2 * sum(scaled^2 + epsilon * scale^2))`.

    No value is further from 0 than its row's `size`. `root` is that of the count.
    """
    shortest, longest = rows.counts
    peak = _PEAK / 2 ** math.ceil(math.log(max(shortest / _LONG_ROW, 1), 4))
    levels = np.exp2(range(_first_level(shortest, epsilon), _LAST_LEVEL + 1, 2))
    scale = rows.best(size, lambda s: s.below(s.constant(levels), s.constant(peak / levels), 0))
    if levels[0] < 2.0 ** _HALF_LEVELS[0]:  # In float16, a row of zeros would meet an infinite scale.
        scale = size.above(0, scale, 0)
    scaled = x * scale
    total = rows.reduce("sum", scaled * scaled)
    if epsilon:
        floor = scale * (root * math.sqrt(epsilon))
        total = total + floor * floor
    least = min(1 / 32, max(shortest * epsilon / levels[0] ** 2, _LEAST_SUM)) if epsilon else 1 / 32
    return scaled, scale, _inverse_root_of_twice(total, rows, least * peak**2, 2 * longest * peak**2)


def _first_level(shortest: float, epsilon: float) -> int:
    """Rows below it need no larger scale, because epsilon is then a large enough part of their sum."""
    fits_float16 = shortest * epsilon / 4.0 ** _HALF_LEVELS[0] >= _LEAST_SUM
    least = _HALF_LEVELS[0] if fits_float16 else _FIRST_LEVEL
    return max(math.ceil(math.log(16 * epsilon, 4)) | 1, least) if epsilon else least


def _inverse_root_of_twice(x: Real, rows: Rows, least: float, most: float) -> Real:
    """Newton's step from any guess falls short of the root, so the largest of many is the nearest."""
    steps = np.arange(math.floor(2 * math.log2(least)), math.ceil(2 * math.log2(most)) + 1)
    guesses = np.sqrt(np.exp2(-steps / 2) / 2)
    guess = rows.best(x, lambda v: root_step(v.constant(guesses), v))
    return root_step(root_step(guess, x), x)
