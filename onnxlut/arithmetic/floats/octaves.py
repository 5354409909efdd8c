"""A float's exponent and mantissa. Hardware reads them off its bits, but a graph has to search."""

from dataclasses import dataclass
from functools import reduce

from onnxlut.arithmetic.floats.real import LEAST_NORMAL, Real

SUBNORMAL_SHIFT = 24


@dataclass(frozen=True)
class _Rung:
    """`x` is shifted up by `below` octaves where it is under `limit`, and by `otherwise` elsewhere."""

    x: Real
    limit: float
    below: int
    otherwise: int

    def factor(self, power: float) -> Real:
        return self.x.below(self.limit, 2.0 ** (self.below * power), 2.0 ** (self.otherwise * power))


class Octaves:
    """Shifts a positive `x` into [1, 2), or by even shifts into [1, 4), in a binary search.

    Every step is elementwise, so memory does not grow and shapes do not matter. 0, inf and NaN stay.
    """

    def __init__(self, x: Real, *, even: bool = False, subnormals: bool = True) -> None:
        lifts = [(LEAST_NORMAL, SUBNORMAL_SHIFT, 0)] * subnormals + [(1.0, 126, 0)]
        drops = [(2.0**shift, 0, -shift) for shift in (64, 32, 16, 8, 4, 2, 1) if shift > even]
        self._rungs = []
        for limit, below, otherwise in lifts + drops:
            self._rungs.append(_Rung(x, limit, below, otherwise))
            x = x * self._rungs[-1].factor(1)
        self.mantissa = x

    def scale(self, power: float) -> Real:
        """`(mantissa / x) ** power`."""
        return reduce(Real.__mul__, (rung.factor(power) for rung in self._rungs))

    def exponent(self) -> Real:
        """`log2(x / mantissa)`."""
        return reduce(Real.__add__, (r.x.below(r.limit, -r.below, -r.otherwise) for r in self._rungs))
