"""How far one output is from another, added up feed by feed so that memory stays flat."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from onnxlut.arithmetic.noise import decibels
from onnxlut.inputs.interface import Array, shape_text
from onnxlut.parity.detail import HUGE, MASK, Detail

NOTHING_COMPARED = "the original gives only NaN on these inputs, so nothing was compared"
# How the faults start that no loss of precision explains.
FAILED_RUN = "the model fails on a sample that the original takes"
WRONG_SHAPE = "its shape is"

_CHUNK = 1 << 18
# Fewer values than this say little on their own: two logits may both be near 0.
_VALUES_TO_JUDGE_A_FEED = 256
# Tables give exact zeros, where KL would be infinite. This is below the step of every method.
_LEAST_PROBABILITY = 1e-9


@dataclass
class Metrics:
    """None where a measure does not apply. For integers, `top1` is the share that are equal.

    For booleans it is that share among the places where either model says true.
    """

    sqnr_db: float | None = None
    cosine: float | None = None
    max_error: float | None = None
    top1: float | None = None
    kl: float | None = None
    worst_feed_sqnr_db: float | None = None
    fault: str | None = None  # What fails whatever the thresholds are, such as a new NaN.
    centered_sqnr_db: float | None = None
    small_values_sqnr_db: float | None = None
    small_values: str | None = None  # Where those are.


def _arrays(value: Any) -> list[Array]:
    """ONNX Runtime gives a list for a sequence, a dict for a map and None for an empty optional."""
    if isinstance(value, list):
        return [array for item in value for array in _arrays(item)]
    if isinstance(value, dict):
        return [np.array([value[key] for key in sorted(value)])]
    return [] if value is None else [np.asarray(value)]


class Accumulator:
    """`kind` is "logits" or "probabilities" to rank along `axis`, or else "values"."""

    def __init__(self, kind: str = "values", axis: int = -1) -> None:
        self._kind, self._axis, self._detail = kind, axis, Detail()
        self._signal = self._noise = self._energy = self._product = self._max_error = self._kl = 0.0
        self._compared = self._skipped = self._new_nan = self._new_inf = 0
        self._rows = self._agreeing = self._distributions = 0
        self._worst_feed: float | None = None
        self.fault: str | None = None

    def add(self, expected: Any, actual: Any) -> None:
        signal, noise, compared = self._signal, self._noise, self._compared
        self._add_arrays(expected, actual)
        if self._compared - compared >= _VALUES_TO_JUDGE_A_FEED and self._signal > signal:
            ratio = decibels(self._signal - signal, self._noise - noise)
            self._worst_feed = ratio if self._worst_feed is None else min(ratio, self._worst_feed)

    def _add_arrays(self, expected: Any, actual: Any) -> None:
        ours, theirs = _arrays(expected), _arrays(actual)
        if len(ours) != len(theirs):
            self.fault = f"{WRONG_SHAPE} {len(theirs)} parts where the original's is {len(ours)}"
        for a, b in zip(ours, theirs, strict=False):
            if a.shape != b.shape:
                self.fault = (
                    f"{WRONG_SHAPE} {shape_text(b.shape)} where the original's is {shape_text(a.shape)}"
                )
            elif a.dtype.kind == "b" and a.size:
                either = int(np.count_nonzero(a | b))
                self._rows += either or 1
                self._agreeing += int(np.count_nonzero(a & b)) if either else 1
            elif a.dtype.kind in "iuOUS":
                self._rows += a.size
                self._agreeing += int(np.count_nonzero(a == b))
            elif a.size:
                if self._kind != "probabilities":  # Their small values matter little, by definition.
                    self._detail.add(a, b)
                if a.ndim >= -self._axis > 1:
                    a, b = (np.moveaxis(x, self._axis, -1) for x in (a, b))
                ranked = self._kind != "values" and a.ndim > 0 and a.shape[-1] > 1
                a, b = (x.reshape(-1, x.shape[-1] if ranked else 1) for x in (a, b))
                step = max(_CHUNK // a.shape[1], 1)
                for start in range(0, len(a), step):
                    self._add_rows(a[start : start + step], b[start : start + step], ranked)

    def _add_rows(self, expected: Array, actual: Array, ranked: bool) -> None:
        with np.errstate(all="ignore"):
            a, b = expected.astype(np.float64).ravel(), actual.astype(np.float64).ravel()
            if a.min() < MASK or not np.dot(a, a) + np.dot(b, b) < HUGE:
                a, b = self._without_extremes(a, b)
            if ranked:
                self._add_rankings(
                    expected.astype(np.float32, copy=False), actual.astype(np.float32, copy=False)
                )
            error = a - b
            self._compared += a.size
            self._signal += float(np.dot(a, a))
            self._energy += float(np.dot(b, b))
            self._product += float(np.dot(a, b))
            self._noise += float(np.dot(error, error))
            self._max_error = max(self._max_error, error.max(initial=0), -error.min(initial=0))

    def _without_extremes(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Count new NaNs and infinities, and drop masks, which would drown every error."""
        self._new_nan += int(np.count_nonzero(np.isnan(b) & ~np.isnan(a)))
        self._new_inf += int(
            np.count_nonzero((np.isinf(a) | np.isinf(b)) & (a != b) & ~np.isnan(a) & ~np.isnan(b))
        )
        self._skipped += int(np.count_nonzero(np.isnan(a)))
        keep = np.isfinite(a) & np.isfinite(b) & ~((a == b) & ((a < MASK) | (a > HUGE)))
        limit = HUGE**3  # Squares of doubles must stay finite.
        return a[keep].clip(-limit, limit), b[keep].clip(-limit, limit)

    def _add_rankings(self, a: Array, b: Array) -> None:
        usable = np.isfinite(a.max(1)) & np.isfinite(b.max(1))
        if not usable.all():
            a, b = a[usable], b[usable]
        # Where the original has a tie, any of its winners agrees.
        chosen = np.take_along_axis(a, b.argmax(1)[:, None], 1)[:, 0]
        self._rows += len(a)
        self._agreeing += int(np.count_nonzero(chosen == a.max(1)))
        if self._kind == "probabilities":
            a, b = (np.log(np.maximum(x, _LEAST_PROBABILITY)) for x in (a, b))
        a, b = (np.maximum(x - x.max(1, keepdims=True), np.float32(-HUGE)) for x in (a, b))
        weights = np.exp(a)
        total, other = weights.sum(1, dtype=np.float64), np.exp(b).sum(1, dtype=np.float64)
        divergence = (weights * (a - b)).sum(1, dtype=np.float64) / total + np.log(other / total)
        self._kl += float(np.maximum(divergence, 0).sum())
        self._distributions += len(a)

    def result(self) -> Metrics:
        metrics = Metrics(worst_feed_sqnr_db=self._worst_feed, fault=self.fault)
        if self._skipped and not (self._compared or self._new_nan or self._new_inf or self.fault):
            metrics.fault = NOTHING_COMPARED
        elif self._new_nan:
            metrics.fault = f"it has {self._new_nan:,} NaN where the original has none"
        elif self._new_inf:
            metrics.fault = f"it has {self._new_inf:,} infinities that differ from the original's"
        if self._compared:
            norms = math.sqrt(self._signal) * math.sqrt(self._energy)
            metrics.sqnr_db = decibels(self._signal, self._noise)
            metrics.cosine = 1.0 if self._noise == 0 else min(self._product / norms, 1.0) if norms else 0.0
            metrics.max_error = float(self._max_error)
            metrics.centered_sqnr_db = self._detail.centered()
            metrics.small_values_sqnr_db, metrics.small_values = self._detail.small_values()
        if self._rows:
            metrics.top1 = self._agreeing / self._rows
        if self._distributions:
            metrics.kl = self._kl / self._distributions
        return metrics
