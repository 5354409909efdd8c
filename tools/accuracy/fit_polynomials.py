"""python -m tools.accuracy.fit_polynomials: derive onnxlut/arithmetic/floats/coefficients.py.

Each polynomial is a least-squares fit whose weights move to the worst points, which tends to the least
worst error. The coefficients are printed.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray
from scipy.special import erfc, expit, ndtr

Array = NDArray[Any]
Function = Callable[[Array], Array]

_POINTS = 2000
_ROUNDS = 300
_TAIL_POWER = 16


def fit(target: Function, low: float, high: float, degree: int, weight: Function | None = None) -> Array:
    """The error is relative, unless a `weight` is given."""
    x = _grid(low, high)
    y = target(x)
    return _minimax(x, y, weight(x) if weight else 1 / y, degree)


def fit_tail(tail: Function, end: float, degree: int) -> Array:
    """`q` such that `((end - t) q(t))^16` is near `tail(t)`. The error counts `t` times, as in use."""
    t = _grid(0, end)
    root, stake = tail(t) ** (1 / _TAIL_POWER), np.maximum(t, 0.5)
    # How far the root may stray for a given error in its power. Far out, the power hides a large one.
    allowed = (tail(t) + 1e-6 / stake) ** (1 / _TAIL_POWER) - root
    return _minimax(t, root / (end - t), (end - t) / allowed, degree)


def _grid(low: float, high: float) -> Array:
    angles = (np.arange(_POINTS) + 0.5) * np.pi / _POINTS
    return np.asarray(low + (high - low) * (1 - np.cos(angles)) / 2)


def _minimax(x: Array, y: Array, weight: Array, degree: int) -> Array:
    emphasis = np.ones_like(x)
    for _ in range(_ROUNDS):
        series = Chebyshev.fit(x, y, degree, w=weight * np.sqrt(emphasis))
        emphasis = emphasis * abs(series(x) - y) * weight
        emphasis = emphasis / emphasis.sum() + 1e-18
    return np.asarray(series.convert(kind=Polynomial).coef)


def _gelu_tanh_tail(t: Array) -> Array:
    return np.asarray(expit(-2 * math.sqrt(2 / math.pi) * (t + 0.044715 * t**3)))


FITS: dict[str, Callable[[], Array]] = {
    "reciprocal": lambda: fit(lambda m: 1 / m, 1, 2, 2),
    "inverse_root": lambda: fit(lambda m: m**-0.5, 1, 4, 2),
    "exponential": lambda: fit(lambda r: np.expm1(r) / r, -0.7, 0.7, 6),
    "logarithm": lambda: fit(lambda f: (np.log1p(f) - f) / f**2, 0.5**0.5 - 1, 2**0.5 - 1, 8),
    "sine": lambda: fit(lambda s: np.sin(2 * np.pi * s**0.5) / s**0.5, 0, 1 / 16, 4),
    "erf": lambda: fit(
        lambda t: np.log(erfc(t)) / t, 0, 4, 7, lambda t: (erfc(t) + 1e-6) * t / (1 - erfc(t))
    ),
    "softplus": lambda: fit(lambda e: np.log1p(e) / e, 0, 1, 8),
    "gelu": lambda: fit_tail(lambda t: ndtr(-t), 8.5, 4),
    "gelu_tanh": lambda: fit_tail(_gelu_tanh_tail, 8, 5),
    "silu": lambda: fit_tail(lambda t: expit(-t), 20, 9),
}


def main() -> None:
    for name, coefficients in FITS.items():
        print(f"{name}: {' '.join(str(np.float32(c)) for c in coefficients())}")


if __name__ == "__main__":
    main()
