"""Smoothing and rotation: done to a product's input before it is quantized, and undone in its weights.

    x @ weights == rotate(x * factors) @ stored

Rotation spreads an outlier over its block, wherever it is. Smoothing first moves part of the size of the
channels that are known to be large into the weights, where each column has a scale of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from onnxlut.analysis.fact import Array
from onnxlut.arithmetic.rotation import rotate, rotate_columns

BLOCKS = (64, 32, 16)
# Fixed random signs, so that a row of equal values is spread too.
_SIGNS = np.where(np.unpackbits(np.frombuffer(bytes.fromhex("9e3779b97f4a7c15"), np.uint8)), -1, 1)
# An input channel may be larger than it was seen to be, so this share of the usual size is added to each.
_FLOOR = 0.3
_LEAST_WEIGHT = 2.0**-20
_STEPS = 4


@dataclass(frozen=True, eq=False)
class Rotation:
    factors: Array
    block: int  # 0 for an input that is too narrow for one.

    @classmethod
    def after(cls, smoothing: Array, longest: int) -> "Rotation | None":
        """With the longest block that divides the width. Failing that, the last few channels stay out."""
        fitting = [block for block in BLOCKS if block <= min(longest, len(smoothing))]
        block = next((block for block in fitting if len(smoothing) % block == 0), min(fitting, default=0))
        factors = smoothing.astype(np.float32)
        if block:
            whole = len(factors) - len(factors) % block
            factors[:whole] *= np.resize(_SIGNS[:block], whole) / np.sqrt(block)
        return cls(factors, block) if (factors != 1).any() else None

    def of_rows(self, x: Array) -> Array:
        scaled = x * self.factors
        return rotate(scaled, self.block) if self.block else scaled

    def of_weights(self, weights: Array) -> Array:
        """What is stored for [K, N] weights."""
        stored = np.divide(weights, self.factors[:, None], order="C")
        if self.block:
            blocks = stored[: len(stored) - len(stored) % self.block].reshape(-1, self.block, stored.shape[1])
            # Not as a matrix product, whose last bits depend on how many threads BLAS has.
            for rows in blocks:
                rotate_columns(rows)
                rows /= self.block
        return stored


def pooled(squares: Sequence[Array]) -> Array | None:
    """One estimate from several, each of which counts the same."""
    shares = [x / x.mean() for x in squares if 0 < x.mean() < np.inf]
    return np.asarray(np.mean(shares, 0)) if shares else None


def smoothing(inputs: Array | None, weights: Array, least_gain: float = 1) -> Array:
    """The factors for channels with these mean squares in the input, if known, and in the weights' rows.

    The noise of both roundings goes with `sum(inputs * factors^2) * sum(weights / factors^2)`, which the
    fourth root minimizes.
    """
    sizes = np.ones_like(weights) if inputs is None else inputs
    # Outliers are no guide to the usual size, and nor are the channels that a ReLU kept at 0.
    usual = np.minimum(sizes, np.quantile(sizes[sizes > 0], 0.9)).mean()
    sizes, weights = sizes + _FLOOR * usual, weights + _LEAST_WEIGHT * weights.mean()
    if sizes.sum() * weights.sum() < least_gain * np.sqrt(sizes * weights).sum() ** 2:
        return np.ones(len(weights))
    octaves = np.log2(weights / sizes) / 4
    # In coarse steps, so that the last bits of a measurement seldom matter.
    return np.asarray(np.exp2(np.rint((octaves - np.median(octaves)) * _STEPS) / _STEPS))
