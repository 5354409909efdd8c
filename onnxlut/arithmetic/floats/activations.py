"""Activation functions. Those that run over a transformer's widest tensors take no look-up and no choice."""

from onnxlut.arithmetic.floats import coefficients
from onnxlut.arithmetic.floats.division import divide, mantissa_reciprocal
from onnxlut.arithmetic.floats.exponentials import decay_less_one, exponential
from onnxlut.arithmetic.floats.real import LARGEST, FloatTable, Real

_SQUARINGS = 4


def gelu(x: Real) -> Real:
    return _gated(x, coefficients.GELU, 8.5)


def gelu_tanh(x: Real) -> Real:
    return _gated(x, coefficients.GELU_TANH, 8)


def silu(x: Real, slope: float = 1) -> Real:
    """`x * sigmoid(slope * x)`."""
    return _gated(x, coefficients.SILU, 20, slope) if slope > 0 else x * sigmoid(x * slope)


def _gated(x: Real, table: FloatTable, end: float, slope: float = 1) -> Real:
    """`x * gate(slope * x)` is `relu(x) - |x| * gate(-slope * |x|)`, for a gate that is symmetric about 1/2.

    The gate's 16th root is nearly a line, so a short polynomial fits it. It is exactly 0 from `end` on.
    """
    size = abs(x).minimum(x.constant(min(end / slope, LARGEST)))
    t = size if slope == 1 else size * slope
    gate = (end - t) * t.polynomial(table)
    for _ in range(_SQUARINGS):
        gate = gate * gate
    return x.relu() - size * gate


def sigmoid(x: Real) -> Real:
    """Small results keep their precision, since a logarithm or a ranking may read them."""
    decay = exponential(abs(x) * -1)
    share = decay * mantissa_reciprocal(decay + 1)
    return x.below(0, share, 1 - share)


def tanh(x: Real) -> Real:
    m = decay_less_one(abs(x) * -2)
    return (m * mantissa_reciprocal(m + 2)).clip(-1, 0) * (x.sign() * -1)


def erf(x: Real) -> Real:
    t = abs(x).clip(0, 4.5)
    return decay_less_one(t * t.clip(0, 4).polynomial(coefficients.ERF)) * (x.sign() * -1)


def softplus(x: Real) -> Real:
    decay = exponential(abs(x) * -1)
    return x.relu() + decay * decay.polynomial(coefficients.SOFTPLUS)


def softsign(x: Real) -> Real:
    x = x.clip(-(2.0**64), 2.0**64)
    return divide(x, abs(x) + 1)


def mish(x: Real) -> Real:
    return x.clip(-LARGEST, float("inf")) * tanh(softplus(x))


def elu(x: Real, depth: float = 1, slope: float = 1) -> Real:
    """`x`, or `depth * (exp(slope * x) - 1)` below 0. The slope must be positive."""
    return x.relu() + decay_less_one(x if slope == 1 else x * slope) * depth
