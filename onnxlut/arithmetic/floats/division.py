"""Reciprocals, quotients and roots: a guess at the mantissa's, then Newton's steps."""

import math

import numpy as np
from numpy.typing import ArrayLike

from onnxlut.arithmetic.floats import coefficients
from onnxlut.arithmetic.floats.octaves import Octaves
from onnxlut.arithmetic.floats.real import LARGEST, LEAST_NORMAL, Real
from onnxlut.arithmetic.floats.residuals import residual

_SUBNORMAL_LIFT = 2.0**24


def mantissa_reciprocal(m: Real) -> Real:
    """For `m` from 1 to 2."""
    guess = m.polynomial(coefficients.RECIPROCAL)
    for _ in range(2):
        guess = guess + guess * (1 - m * guess)
    return guess


def reciprocal(x: Real) -> Real:
    octaves = Octaves(abs(x))
    m = octaves.mantissa
    size = m.below(1, math.inf, m.above(2, 0, octaves.scaled(mantissa_reciprocal(m), 1)))
    return size * x.below(0, -1, 1)


def divide(a: Real, b: Real, *, exact: bool = False) -> Real:
    """A zero divisor counts as +0. With `exact`, a quotient that float32 can hold comes out exactly."""
    # A subnormal's reciprocal may overflow where a quotient does not, so this factor is kept apart.
    lift = abs(b).below(LEAST_NORMAL, _SUBNORMAL_LIFT, 1)
    b = b * lift
    inverse = reciprocal(b)
    return (_corrected(a, b, inverse) if exact else a * inverse) * lift


def divide_by_constant(a: Real, divisor: ArrayLike, *, exact: bool = False) -> Real:
    b = np.asarray(divisor, np.float32)
    if not ((abs(b) >= LEAST_NORMAL) & (abs(b) <= 1 / LEAST_NORMAL)).all():
        return divide(a, a.constant(b), exact=exact)
    inverse = a.constant(1 / b.astype(np.float64))
    shifts_only = (abs(np.frexp(b)[0]) == 0.5).all()
    return _corrected(a, a.constant(b), inverse) if exact and not shifts_only else a * inverse


def inverse_root(x: Real) -> Real:
    octaves = Octaves(x, even=True)
    m = octaves.mantissa
    result = m.above(4, 0, octaves.scaled(_mantissa_inverse_root(m), 0.5))
    return m.below(1, m.below(0, math.nan, math.inf), result)


def square_root(x: Real) -> Real:
    """The root of a square comes out exactly."""
    octaves = Octaves(x, even=True)
    m = octaves.mantissa
    inverse = _mantissa_inverse_root(m)
    root = m * inverse
    root = root + residual(m, root, root) * inverse * 0.5
    return m.below(0, math.nan, m.above(4, math.inf, octaves.scaled(root, -0.5)))


def _mantissa_inverse_root(m: Real) -> Real:
    """For `m` from 1 to 4."""
    guess, half = m.polynomial(coefficients.INVERSE_ROOT), m * 0.5
    for _ in range(3):
        guess = guess + guess * (0.5 - half * guess * guess)
    return guess


def root_step(guess: Real, half: Real) -> Real:
    """Newton's step toward `1 / sqrt(2 * half)`, in its shortest form."""
    return guess * (1.5 - half * guess * guess)


def _corrected(a: Real, b: Real, inverse: Real) -> Real:
    quotient = a * inverse
    # The residual of a tiny dividend underflows, and that of an infinite quotient is NaN.
    correction = abs(a).below(2.0**-100, 0, residual(a, quotient, b) * inverse)
    return quotient + abs(correction).below(LARGEST, correction, 0)
