"""The error at one site, as `verify` and `tune` measure it on samples from a running model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onnxlut.arithmetic.noise import decibels
from onnxlut.ops.lowering import Choice
from onnxlut.ops.site import Site

Array = NDArray[Any]

# Bin `i` of a histogram of row sums starts at 2^(i/4), in units of a row's largest term.
BINS_PER_OCTAVE = 4


@dataclass(frozen=True)
class Tap:
    """A value to sample: about `elements` of it, in rows that are every dimension from `axis` on."""

    value: str
    axis: int = -1
    elements: int = 1 << 20


@dataclass
class Sample:
    """Every `stride`-th row of a tapped tensor of `shape`."""

    shape: tuple[int, ...]
    stride: int
    rows: Array


@dataclass
class Picture:
    """Attention weights of one head, sampled down to a size that a page can show."""

    exact: Array
    approximate: Array


@dataclass
class SiteError:
    """The measures are None for a site that no feed reached, and where they do not apply.

    For a fused site `sqnr_db` is that of the whole op's result.
    """

    name: str
    scope: str
    method: str
    fused: bool
    rows: int
    sqnr_db: float | None
    row_sum_drift: float | None = None
    past_table: float | None = None
    table_range: float | None = None
    largest_sum: float | None = None
    cut_off: bool = False  # On some feed, much of the error is in rows that the table gives up on.
    histogram: list[int] = field(default_factory=list)
    picture: Picture | None = field(default=None, repr=False)
    sqnr_db_at_16_bits: float | None = None  # On the same rows, for a site with exp2 at 8 bits.


@dataclass(frozen=True)
class Diagnosis:
    """A cause for `verify` to name, and its remedy. An `urgent` one is told even on a pass."""

    cause: str
    advice: str
    urgent: bool = False
    # A gentler remedy that only divides the error's energy by `gain`, to be told if that is enough.
    gentler: str = ""
    gain: float = 1.0


def worst(errors: list[SiteError]) -> SiteError | None:
    return min((e for e in errors if e.sqnr_db is not None), key=lambda e: e.sqnr_db or 0, default=None)


class Meter:
    """Compares its last two taps: the exact result, and the one that took its place."""

    def __init__(self, site: Site, choice: Choice, method: str) -> None:
        self.name, self._site, self._choice, self._method = site.name, site, choice, method
        self._signal = self._noise = 0.0
        self._rows = 0

    def add(self, samples: list[Sample]) -> None:
        self._rows += len(samples[-1].rows)
        self._compare(*samples[-2:])

    def _compare(self, exact: Sample, actual: Sample) -> None:
        if exact.shape == actual.shape:
            finite = np.isfinite(exact.rows) & np.isfinite(actual.rows)
            wanted = exact.rows[finite].astype(np.float64)
            self._signal += float(np.square(wanted).sum())
            self._noise += float(np.square(wanted - actual.rows[finite]).sum())

    def result(self) -> SiteError:
        sqnr = decibels(self._signal, self._noise) if self._rows else None
        fused = self._choice.backend == "fused"
        return SiteError(self.name, self._site.scope.label, self._method, fused, self._rows, sqnr)
