"""What an SQNR over a whole output hides: small values beside large ones, and changes on a large offset."""

from dataclasses import dataclass

import numpy as np

from onnxlut.arithmetic.noise import decibels
from onnxlut.inputs.interface import Array

MASK = -9999
HUGE = 1e30

# Slices along an axis form a group of their own where the next larger slice has this many times their size.
_GAP = 8
# An error this far below the largest slice is rounding, or lies in a dead channel.
_NEGLIGIBLE = 1e-5
_LEAST_VALUES = 16
# Tables flush small probabilities to 0, so values that may be such must be off by this much to count.
_LEAST_PROBABILITY_ERROR = 0.01
# An error this far below the values is rounding, however flat their rows are.
_ROUNDING_DB = 40
_SHORTEST_ROW = 8
# These keep the time and the memory flat.
_MOST_VALUES = 1 << 21
_MOST_AXES = 64
_LONGEST_AXIS = 1 << 16


@dataclass
class _Slices:
    """For each index of one axis, sums and bounds over the other axes and over the feeds."""

    signal: Array
    noise: Array
    lowest: Array
    max_error: Array
    count: int = 0

    def small_groups(self) -> list[Array]:
        """The indices of each group but the largest."""
        order = np.argsort(-self.signal, kind="stable")
        order = order[self.signal[order] > 0]
        gaps = np.flatnonzero(self.signal[order[:-1]] > _GAP**2 * self.signal[order[1:]]) + 1
        negligible = _NEGLIGIBLE * np.sqrt(self.signal.max() / self.count)
        return [
            np.sort(group)
            for group in np.split(order, gaps)[1:]
            if len(group) * self.count >= _LEAST_VALUES
            and self.max_error[group].max() > negligible
            and (self.lowest[group].min() < 0 or self.max_error[group].max() > _LEAST_PROBABILITY_ERROR)
        ]


class Detail:
    def __init__(self) -> None:
        self._axes: dict[tuple[int, int], _Slices] = {}
        self._signal = self._noise = self._centered_signal = self._centered_noise = 0.0
        self._values = 0

    def add(self, expected: Array, actual: Array) -> None:
        sizes = expected.shape
        while expected.size > _MOST_VALUES or max(expected.shape, default=0) > _LONGEST_AXIS:
            halved = (*[slice(None)] * int(np.argmax(expected.shape)), slice(None, None, 2))
            expected, actual = expected[halved], actual[halved]
        with np.errstate(all="ignore"):
            a, b = expected.astype(np.float64), actual.astype(np.float64)
            # Masks, NaN and infinities are judged elsewhere.
            usable = (abs(a) < HUGE) & (abs(b) < HUGE) & ~((a < MASK) & (a == b))
            a, error = np.where(usable, a, 0), np.where(usable, abs(a - b), 0)
            if a.ndim and a.shape[-1] >= _SHORTEST_ROW:
                self._add_rows(a, np.where(usable, a - b, 0), usable)
        for axis in (axis for axis, size in enumerate(a.shape) if 1 < size == sizes[axis]):
            key, others = (axis, a.shape[axis]), tuple(n for n in range(a.ndim) if n != axis)
            if key not in self._axes and len(self._axes) < _MOST_AXES:
                self._axes[key] = _Slices(*np.zeros((4, key[1])))
            if slices := self._axes.get(key):
                slices.signal += np.square(a).sum(others)
                slices.noise += np.square(error).sum(others)
                slices.lowest = np.minimum(slices.lowest, a.min(others))
                slices.max_error = np.maximum(slices.max_error, error.max(others))
                slices.count += a.size // key[1]

    def _add_rows(self, a: Array, error: Array, usable: Array) -> None:
        counts = np.maximum(usable.sum(-1), 1)
        signal, noise = (float(np.vdot(x, x)) for x in (a, error))
        self._values += int(usable.sum())
        self._signal += signal
        self._noise += noise
        self._centered_signal += max(signal - float((a.sum(-1) ** 2 / counts).sum()), 0)
        self._centered_noise += max(noise - float((error.sum(-1) ** 2 / counts).sum()), 0)

    def centered(self) -> float | None:
        """The SQNR once each row's mean is taken out."""
        # Rows that are constant have nothing but their mean.
        flat = self._centered_signal <= self._signal * _NEGLIGIBLE**2
        if flat or self._values < _LEAST_VALUES or decibels(self._signal, self._noise) > _ROUNDING_DB:
            return None
        return decibels(self._centered_signal, self._centered_noise)

    def small_values(self) -> tuple[float, str] | tuple[None, None]:
        """The lowest SQNR of a group of small values, and where that group is."""
        found = [
            (decibels(slices.signal[group].sum(), slices.noise[group].sum()), _place(axis, group))
            for (axis, _), slices in self._axes.items()
            for group in slices.small_groups()
        ]
        return min(found) if found else (None, None)


def _place(axis: int, group: Array) -> str:
    first, last = group[0], group[-1]
    if first == last:
        return f"index {first} of axis {axis}"
    some = "" if last - first + 1 == len(group) else f"{len(group)} of the "
    return f"{some}indices {first} to {last} of axis {axis}"
