"""Inputs that try a function of float32 everywhere."""

import math

import numpy as np
from numpy.typing import NDArray

from onnxlut.arithmetic.floats.real import LARGEST, LEAST_NORMAL

_EDGES = (0, 1, -1, math.inf, -math.inf, math.nan, LARGEST, -LARGEST, LEAST_NORMAL, 2.0**-149)


def sample_floats(count: int) -> NDArray[np.float32]:
    """The edge cases, and then by turns seeded values where activations bend and seeded bit patterns."""
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2**32, count, np.uint32).view(np.float32)
    x[::2] = rng.standard_normal(x[::2].size) * rng.choice([1, 4, 30], x[::2].size)
    x[np.isnan(x)] = math.nan
    x[: len(_EDGES)] = _EDGES[:count]
    return x
