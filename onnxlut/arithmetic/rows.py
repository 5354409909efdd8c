"""Quantizing activations with one symmetric scale for each row (per-token), and no divider.

A row's largest magnitude is rounded up to a level, in a coarse search and a fine one. A second table holds
each level's inverse, so the two agree however coarse the search is.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]

STEPS = 127
"""A level stands for this many steps."""

ZERO_POINT = 128


def _levels() -> Floats:
    """Rows of 32, with 16 levels to an octave where activations lie and 3 elsewhere in float32's range.

    The first row is for NaN. It and the last level are infinite, so that such rows do not pass for finite.
    """
    octaves = np.interp(np.arange(1024), [0, 310, 630, 1023], [-112, -8, 12, 128])
    with np.errstate(over="ignore"):
        levels = np.exp2(octaves).astype(np.float32)
    levels[-2] = np.finfo(np.float32).max
    return np.vstack([np.full(32, np.inf, np.float32), levels.reshape(32, 32)])


LEVELS = _levels()
INVERSES = (STEPS / LEVELS.astype(np.float64)).astype(np.float32)
# What the coarse search compares with. No magnitude chooses the first row.
TOPS = np.append(np.float32(-1), LEVELS[1:, -1])


def quantize_rows(x: Floats) -> tuple[NDArray[np.uint8], Floats]:
    """Bytes, and each row's level: `x` is about `(bytes - ZERO_POINT) * level / STEPS`."""
    peak, first = abs(x).max(-1, keepdims=True, initial=0), LEVELS.shape[1]
    index = np.where(np.isnan(peak), 0, first + np.searchsorted(LEVELS[1:].ravel(), peak))
    with np.errstate(invalid="ignore"):
        steps = np.rint(x * INVERSES.ravel()[index]) + ZERO_POINT
        return steps.clip(0, 255).astype(np.uint8), LEVELS.ravel()[index]
