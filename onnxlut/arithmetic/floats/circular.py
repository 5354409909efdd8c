"""Sine and cosine of any float. Whole turns are dropped exactly, so a large angle costs no accuracy."""

import math

import numpy as np

from onnxlut.arithmetic.floats import coefficients
from onnxlut.arithmetic.floats.real import FloatTable, Real
from onnxlut.arithmetic.floats.residuals import halves

# The first 156 bits of 1 / (2 pi), which leave 28 after the point of the largest float's turns.
_TURNS_A_RADIAN = "28be60db9391054a7f09d5f47d4d377036d8a56"
# Angles are shifted down and the pieces up, so that neither leaves float32's range. The first pieces
# need no shift, and they are all that float16 sees.
_SHIFT, _NEAR = 32, 3
_PIECES = FloatTable(
    "turns",
    np.array(
        [int(_TURNS_A_RADIAN[i : i + 3], 16) * 2.0 ** (_SHIFT - 4 * i - 12) for i in range(0, 39, 3)],
        np.float32,
    ),
)
_TINY_ANGLE = 2.0**-12


def sine(x: Real) -> Real:
    turns = _turns(x)
    near = abs(turns).below(0.25, turns, turns.sign() * 0.5 - turns)
    return abs(x).below(_TINY_ANGLE, x, _sine_of_turns(near))


def cosine(x: Real) -> Real:
    return _sine_of_turns(0.25 - abs(_turns(x)))


def _sine_of_turns(turns: Real) -> Real:
    """For up to a quarter of a turn either way."""
    return (turns * (turns * turns).polynomial(coefficients.SINE)).clip(-1, 1)


def _turns(x: Real) -> Real:
    """`x / (2 pi)` less the nearest whole number. Parts and pieces have 12 bits, so products are exact."""
    pieces = [math.ldexp(piece, -_SHIFT) for piece in x.ops.entries(_PIECES)]
    parts = halves(x * 0.5)[::-1]
    shifted = [part * 2.0 ** (1 - _SHIFT) for part in parts]
    products = [part * math.ldexp(piece, _SHIFT) for piece in pieces[: _NEAR - 1 : -1] for part in shifted]
    products += [part * (2 * piece) for piece in pieces[_NEAR - 1 :: -1] for part in parts]
    total, *terms = map(_fraction, products)
    for term in terms:
        total = total + term
    return _fraction(total)


def _fraction(x: Real) -> Real:
    return x - (x + 0.5).floor()
