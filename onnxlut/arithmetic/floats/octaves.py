"""A float's exponent and mantissa. Hardware reads them off its bits, but a graph has to search."""

import math
from dataclasses import dataclass
from functools import reduce

from onnxlut.arithmetic.floats.real import Real

# Each rung lists the octaves at which its shift changes, and the shifts below, between and above them.
# The outer two shift no float16, even where their limits have turned into 0 and infinity.
_OUTER = (((-72, 60), (80, 0, -80)), ((-28, 16), (44, 0, -44)))
# Float16 holds every constant of the rest.
_LIFT = ((0,), (14, 0))
_DROPS = tuple(((shift,), (0, -shift)) for shift in (8, 4, 2, 1))


@dataclass(frozen=True)
class _Rung:
    x: Real
    limits: tuple[int, ...]
    shifts: tuple[int, ...]

    def pick(self, *values: float) -> Real:
        """The value for the shift that `x` takes."""
        if len(self.limits) == 1:
            return self.x.below(2.0 ** self.limits[0], *values)
        # Strictly above the float before the limit, since that may be clipped to the largest float16.
        upper = self.x.above(math.ldexp(1 - 2.0**-24, self.limits[1]), values[2], values[1])
        return self.x.below(2.0 ** self.limits[0], values[0], upper)

    def factor(self, power: float) -> Real:
        return self.pick(*(2.0 ** (shift * power) for shift in self.shifts))


class Octaves:
    """Shifts a positive `x` into [1, 2), or by even shifts into [1, 4). 0, inf and NaN stay.

    Every step is elementwise, so memory does not grow and shapes do not matter.
    """

    def __init__(self, x: Real, *, even: bool = False) -> None:
        self._rungs = []
        for limits, shifts in (*_OUTER, _LIFT, _LIFT, *_DROPS[: -1 if even else None]):
            self._rungs.append(_Rung(x, limits, shifts))
            x = x * self._rungs[-1].factor(1)
        self.mantissa = x

    def scaled(self, value: Real, power: float) -> Real:
        """`value * (mantissa / x) ** power`. The smallest shifts come first, so none overflows too soon."""
        return reduce(Real.__mul__, (rung.factor(power) for rung in reversed(self._rungs)), value)

    def exponent(self) -> Real:
        """`log2(x / mantissa)`."""
        return reduce(Real.__add__, (rung.pick(*(-shift for shift in rung.shifts)) for rung in self._rungs))
