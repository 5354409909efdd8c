"""What rounding takes from a product, found with no fused multiply-add (Dekker's method)."""

from onnxlut.arithmetic.floats.real import LARGEST, Real


def halves(x: Real) -> tuple[Real, Real]:
    """Two parts of 12 bits each, so that products of parts are exact. For `|x|` up to 2^127.

    No step is larger than `x`, so nothing overflows in float16, where the high part is 0.
    """
    # Clip stands between Mul and Sub, so that no runtime fuses them and rounds once.
    spread = (x * (1 + 2.0**-12)).clip(-LARGEST, LARGEST)
    high = (spread - (spread - x * 2.0**-12)) * 2.0**12
    return high, x - high


def residual(target: Real, a: Real, b: Real) -> Real:
    """`target - a * b`, for a product that is near the target."""
    (a_high, a_low), (b_high, b_low) = halves(a), halves(b)
    return target - a_high * b_high - a_high * b_low - a_low * b_high - a_low * b_low
