"""Quantizing activations row by row, with no divider.

A row's range is rounded up to a level, in a coarse search and a fine one. Each level has a scale and
that scale's inverse in a table, so the two agree however coarse the search is.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]

_OCTAVES = 8
_LEVELS_PER_OCTAVE = 8
# Short of 255, so that rounding both the zero point and a value cannot pass 255.
_STEPS = 254.9


@dataclass(frozen=True)
class Search:
    """Counting the `levels` that lie above a range gives the index of its scale and inverse."""

    name: str
    levels: Floats
    scales: Floats
    inverses: Floats


def _search(name: str, levels: NDArray[np.float64], scales: NDArray[np.float64]) -> Search:
    with np.errstate(over="ignore"):
        return Search(name, *(table.astype(np.float32) for table in (levels, scales, 1 / scales)))


# From 2^128, which is infinite in float32, down to 2^-104. No level is above an infinite range or a
# NaN, and their infinite scale keeps such a row from passing for a finite one.
_TOPS = np.exp2(np.arange(128, -105, -_OCTAVES, dtype=np.float64))
_FINE = np.exp2(_OCTAVES - np.arange(_OCTAVES * _LEVELS_PER_OCTAVE) / _LEVELS_PER_OCTAVE)
SEARCHES = (
    _search("coarse", _TOPS, np.append(np.inf, _TOPS / 2**_OCTAVES)),
    _search("fine", _FINE[1:], _FINE / _STEPS),
)


def quantize_rows(x: Floats) -> tuple[NDArray[np.uint8], Floats, Floats]:
    """Bytes, and each row's scale and zero point: `x` is about `(bytes - zero) * scale`."""
    low, high = x.min(-1, keepdims=True, initial=0), x.max(-1, keepdims=True, initial=0)
    scale = inverse = np.ones_like(low)
    with np.errstate(all="ignore"):
        for search in SEARCHES:
            index = ((high - low) * inverse < search.levels).sum(-1, keepdims=True)
            scale, inverse = scale * search.scales[index], inverse * search.inverses[index]
        zero = np.floor(np.float32(0.5) - low * inverse)
        return (x * inverse + (zero + np.float32(0.5))).astype(np.uint8), scale, zero
