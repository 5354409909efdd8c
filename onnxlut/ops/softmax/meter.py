"""What the tables do to the rows that reach one softmax."""

from dataclasses import replace

import numpy as np

from onnxlut.arithmetic.noise import decibels
from onnxlut.arithmetic.softmax import make_method
from onnxlut.arithmetic.softmax.numpy_primitives import NumpyPrimitives
from onnxlut.ops.lowering import Choice
from onnxlut.ops.measuring import BINS_PER_OCTAVE, Array, Meter, Picture, Sample, SiteError
from onnxlut.ops.site import Site

BINS = 20 * BINS_PER_OCTAVE + 1
_PICTURE_SIDE = 128
_LARGE_SHARE = 0.25


class RowMeter(Meter):
    """Its first tap is the scores. A fused site has two more, for attention's result."""

    def __init__(self, site: Site, choice: Choice) -> None:
        super().__init__(site, choice, str(choice.method))
        self._fused, self._axis, self._flatten = choice.backend == "fused", site.axis, site.flatten
        self._drift = self._largest = 0.0
        self._past = 0
        # Wider entries keep a row's tail but look scores up no more finely, so they do not always help.
        self._wider = make_method("exp2", 16) if choice.method == make_method() and not self._fused else None
        self._wider_noise = 0.0
        self._cut_off = False
        self._histogram = np.zeros(BINS, np.int64)
        self._picture: Picture | None = None
        self._picture_error = -1.0

    def add(self, samples: list[Sample]) -> None:
        sample = samples[0]
        if sample.rows.size == 0:
            return
        scores = sample.rows
        if not self._flatten:
            length = sample.shape[self._axis]
            scores = scores.reshape(len(scores), length, -1).swapaxes(1, 2).reshape(-1, length)
        live = np.flatnonzero(np.isfinite(scores.max(1)))
        if live.size:
            # Which matrix each row belongs to, for the picture.
            per_head = sample.shape[-2] if self._axis == -1 and len(sample.shape) > 2 else None
            heads = live * sample.stride // per_head if per_head else np.zeros_like(live)
            self._add_rows(scores[live], heads)
        if self._fused:
            self._compare(*samples[1:])

    def _add_rows(self, scores: Array, heads: Array) -> None:
        method, ops = self._choice.method, NumpyPrimitives()
        with np.errstate(over="ignore"):
            exact = np.exp(scores - scores.max(1, keepdims=True))
        exact /= exact.sum(1, keepdims=True)
        approximate = method.softmax(ops, scores)
        sums = method.exponentials(ops, scores).sum(1, dtype=np.int64)
        past = sums >= (method.sum_limit or np.inf)
        if not self._fused:
            self._signal += float(np.square(exact).sum(dtype=np.float64))
            self._noise += float(np.square(exact - approximate).sum(dtype=np.float64))
        if self._wider:
            error = exact - self._wider.softmax(NumpyPrimitives(), scores)
            self._wider_noise += float(np.square(error).sum(dtype=np.float64))
        # Squares would overlook a lost row that is long and flat, which is the kind that passes the table.
        misplaced = np.abs(exact - approximate).sum(1, dtype=np.float64)
        if method.overflow == "paper" and misplaced[past].sum() > misplaced.sum() * _LARGE_SHARE:
            self._cut_off = True
        self._drift += float(np.abs(approximate.sum(1, dtype=np.float64) - 1).sum())
        self._rows += len(scores)
        self._past += int(past.sum())
        self._largest = max(self._largest, float(sums.max() / method.peak))
        bins = np.log2(np.maximum(sums / method.peak, 1)) * BINS_PER_OCTAVE
        self._histogram += np.bincount(bins.astype(int).clip(0, BINS - 1), minlength=BINS)

        by_head = np.bincount(heads, misplaced)
        if by_head.max() > self._picture_error:
            rows = heads == by_head.argmax()
            self._picture_error = float(by_head.max())
            self._picture = Picture(_shrunk(exact[rows]), _shrunk(approximate[rows]))

    def result(self) -> SiteError:
        method, ran = self._choice.method, self._rows > 0
        used = int(np.flatnonzero(self._histogram).max(initial=-1)) + 1
        return replace(
            super().result(),
            row_sum_drift=self._drift / self._rows if ran and not self._fused else None,
            past_table=self._past / self._rows if ran else None,
            table_range=method.sum_limit / method.peak if method.sum_limit else None,
            largest_sum=self._largest if ran else None,
            cut_off=self._cut_off,
            histogram=self._histogram[:used].tolist(),
            picture=self._picture,
            sqnr_db_at_16_bits=decibels(self._signal, self._wider_noise) if ran and self._wider else None,
        )


def _shrunk(weights: Array) -> Array:
    """Some of the rows, with neighbouring keys added up so that no peak is lost."""
    rows = weights[:: -(-len(weights) // _PICTURE_SIDE)]
    return np.add.reduceat(rows, np.arange(0, rows.shape[1], -(-rows.shape[1] // _PICTURE_SIDE)), axis=1)
