"""The exponential, the logarithm and powers."""

import math

import numpy as np

from onnxlut.arithmetic.floats import coefficients
from onnxlut.arithmetic.floats.division import divide, inverse_root, reciprocal, square_root
from onnxlut.arithmetic.floats.octaves import Octaves
from onnxlut.arithmetic.floats.real import LARGEST, LEAST_NORMAL, FloatTable, Real

# The largest exponents that are multiplied out: by choice, and where the result must be exact.
_MOST_PRODUCTS, _MOST_EXACT_PRODUCTS = 16, 256

# ln 2 in two parts. The first has so few bits that its product with an exponent is exact.
_LN2_HIGH = 355 / 512
_LN2_LOW = math.log(2) - _LN2_HIGH
# Past these, the result is 0 or inf.
_LOWEST, _HIGHEST = -105.0, 89.0
_FIRST_POWER = -76
_POWERS = FloatTable("powers_of_two", np.ldexp(np.float32(1), np.arange(_FIRST_POWER, 65)))
_DOUBLINGS = 5


def exponential(x: Real) -> Real:
    """`exp(rest) * 2^n * 2^n`. With the shift in two halves, no entry of the table is subnormal or inf."""
    x = x.clip(_LOWEST, _HIGHEST)
    n = (x * (0.5 / math.log(2)) + 0.5).floor()
    rest = x - n * (2 * _LN2_HIGH) - n * (2 * _LN2_LOW)
    shift = (n - _FIRST_POWER).look_up(_POWERS)
    return (rest * rest.polynomial(coefficients.EXPONENTIAL) + 1) * shift * shift


def power_of_two(x: Real) -> Real:
    """Exact where `x` is whole."""
    x = x.clip(2 * _FIRST_POWER, 128)
    whole = x.round()
    half, rest = (whole * 0.5).floor(), (x - whole) * math.log(2)
    first, second = ((n - _FIRST_POWER).look_up(_POWERS) for n in (half, whole - half))
    return (rest * rest.polynomial(coefficients.EXPONENTIAL) + 1) * first * second


def decay_less_one(x: Real) -> Real:
    """`exp(x) - 1` for `x` up to 0, with small results kept to full precision, and with no look-up."""
    part = x.clip(-20, 0) * 2.0**-_DOUBLINGS
    result = part * part.polynomial(coefficients.EXPONENTIAL)
    for _ in range(_DOUBLINGS):
        result = result * (result + 2)
    return result


def logarithm(x: Real, *, in_two_roundings: bool = False) -> Real:
    """With `in_two_roundings` it is `n * ln 2 + log(m)`, as ONNX Runtime's vector kernel rounds it.

    That is less often the nearest float, but a floor behind it then steps where ONNX Runtime's does.
    """
    octaves = Octaves(x)
    m = octaves.mantissa
    # Mantissas are centred on 1, so that nothing cancels where the result is near 0.
    upper = m.below(math.sqrt(2), 0, 1)
    f, n = m * (1 - upper * 0.5) - 1, octaves.exponent() + upper
    tail = f * f * f.polynomial(coefficients.LOGARITHM)
    if in_two_roundings:
        result = n * math.log(2) + (f + tail)
    else:
        whole = n * _LN2_HIGH
        large = whole + f
        # With what that sum lost put back, the result is nearly always the nearest float.
        result = large + (f - (large - whole) + n * _LN2_LOW + tail)
    return m.below(1, m.below(0, math.nan, -math.inf), m.above(2, math.inf, result))


def power(x: Real, y: Real) -> Real:
    logs = logarithm(abs(x))
    # A zero on either side wins over an infinity on the other.
    size = exponential(abs(y).below(LEAST_NORMAL, 0, abs(logs).below(LEAST_NORMAL, 0, y * logs)))
    half = y.clip(-(2.0**24), 2.0**24) * 0.5
    odd = (half - half.floor()) * 2
    sign = (odd - odd.floor()).above(0, x.below(-LARGEST, 1, math.nan), 1 - odd * 2)
    return size * x.below(0, sign, 1)


def is_multiplied_out(exponent: float, most: int = _MOST_PRODUCTS) -> bool:
    return exponent in (0.5, -0.5) or (abs(exponent) <= most and exponent == int(exponent))


def has_exact_power(exponent: float) -> bool:
    return is_multiplied_out(exponent, _MOST_EXACT_PRODUCTS)


def constant_power(x: Real, exponent: float, *, exact: bool = False) -> Real:
    """With `exact` and `has_exact_power`, a result that float32 can hold comes out exactly."""
    if not (has_exact_power if exact else is_multiplied_out)(exponent):
        return power(x, x.constant(exponent))
    if exact and exponent < 0:
        return divide(x.constant(1), constant_power(x, -exponent, exact=True), exact=True)
    if abs(exponent) == 0.5:
        return square_root(x) if exponent > 0 else inverse_root(x)
    if exponent == 0:
        return x.below(0, 1, 1)
    result = base = x if exponent > 0 else reciprocal(x)
    for bit in f"{abs(int(exponent)):b}"[1:]:
        result = result * result * base if bit == "1" else result * result
    return result
