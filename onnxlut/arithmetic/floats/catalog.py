"""Each function of one argument, with its exact counterpart and the worst error that it may have."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onnxlut.arithmetic.floats import activations, circular, division, exponentials
from onnxlut.arithmetic.floats.real import LARGEST, Real

Doubles = NDArray[Any]


@dataclass(frozen=True)
class Function:
    """For every float32, the error is at most `relative * |exact| + absolute`."""

    approximate: Callable[[Real], Real]
    exact: Callable[[Doubles], Doubles]
    relative: float
    absolute: float = 2.0**-140  # Subnormal values have fewer bits.


_erf = np.vectorize(math.erf, otypes=[np.float64])
_erfc = np.vectorize(math.erfc, otypes=[np.float64])


def _softplus(x: Doubles) -> Doubles:
    return np.asarray(np.logaddexp(0, x))


def _sigmoid(x: Doubles) -> Doubles:
    return np.asarray(np.exp(-_softplus(-x)))


def _times(gate: Callable[[Doubles], Doubles]) -> Callable[[Doubles], Doubles]:
    """`x * gate(x)`, with its limit of 0 at -inf."""
    return lambda x: np.maximum(x, -LARGEST) * gate(x)


def _tanh_gate(x: Doubles) -> Doubles:
    return _sigmoid(2 * math.sqrt(2 / math.pi) * (x + 0.044715 * x**3))


FUNCTIONS = {
    "reciprocal": Function(division.reciprocal, lambda x: 1 / (x + 0.0), 2e-7),
    "inverse_root": Function(division.inverse_root, lambda x: 1 / np.sqrt(x + 0.0), 2e-7),
    "square_root": Function(division.square_root, np.sqrt, 6e-8),
    "exponential": Function(exponentials.exponential, np.exp, 3e-7),
    "logarithm": Function(exponentials.logarithm, np.log, 2e-7),
    "sine": Function(circular.sine, np.sin, 0, 2e-6),
    "cosine": Function(circular.cosine, np.cos, 0, 2e-6),
    "sigmoid": Function(activations.sigmoid, _sigmoid, 5e-7),
    "tanh": Function(activations.tanh, np.tanh, 7e-7),
    "erf": Function(activations.erf, _erf, 7e-7),
    "softplus": Function(activations.softplus, _softplus, 5e-7),
    "softsign": Function(activations.softsign, lambda x: np.sign(x) / (1 + 1 / abs(x)), 3e-7),
    "mish": Function(activations.mish, _times(lambda x: np.tanh(_softplus(x))), 1e-6, 1e-40),
    "elu": Function(activations.elu, lambda x: np.where(x < 0, np.expm1(x), x), 7e-7),
    "gelu": Function(activations.gelu, _times(lambda x: _erfc(-x / math.sqrt(2)) / 2), 0, 3e-6),
    "gelu_tanh": Function(activations.gelu_tanh, _times(_tanh_gate), 0, 1e-5),
    "silu": Function(activations.silu, _times(_sigmoid), 0, 1e-5),
}
