"""Rounding weights so that their errors cancel on the mean of their input.

Much of a layer's input is the same for every token. Rounded to the nearest step, the weights turn that part
into a constant error in each output, which in a language model favours some tokens for good. So each group
of rows leans, by a fraction of a step, against the error of the groups before it.
"""

import numpy as np

from onnxlut.analysis.fact import Array
from onnxlut.quantize.ort_quantizer import quantize_levelled

_GROUP = 32


def round_against_mean(
    weights: Array, mean: Array, reduce_range: bool, largest_pair: int | None
) -> tuple[Array, Array]:
    """As `quantize_levelled`, for [K, N] weights whose input has this mean, which is not all zeros."""
    mean = (mean / abs(mean).max()).astype(np.float32)
    squares = np.square(mean)
    # One more group of the usual size keeps the last ones from leaning far where their mean is small.
    remaining = np.cumsum(squares[::-1])[::-1] + _GROUP * squares.mean()
    integers, error = np.empty(weights.shape, np.int8), np.zeros(weights.shape[1], np.float32)
    for start in range(0, len(weights), _GROUP):
        rows = slice(start, start + _GROUP)
        group, scale = quantize_levelled(
            weights[rows] + np.outer(mean[rows] / remaining[start], error), reduce_range
        )
        if largest_pair:
            _limit_pairs(group, largest_pair)
        integers[rows] = group
        error += np.einsum("k,kn->n", mean[rows], weights[rows] - group * scale)
    return integers, scale


def _limit_pairs(group: Array, limit: int) -> None:
    """The scales left room for the nearest steps, and a pair that leans may pass it."""
    pairs = np.add(group[:-1:2], group[1::2], dtype=np.int16)
    group[1::2] -= (pairs - pairs.clip(-limit, limit)).astype(np.int8)
