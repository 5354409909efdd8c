"""The limits that an output must keep."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from onnx import ModelProto

from onnxlut.errors import InputError
from onnxlut.inputs.embeddings import find_embeddings
from onnxlut.inputs.interface import output_ports
from onnxlut.model.protos import FLOAT_TYPES, matches
from onnxlut.model.scope import Scopes
from onnxlut.parity.metrics import Metrics
from onnxlut.runtime.runners import Outputs

# One limit for every output, or limits by output name or glob, where the last match wins and
# None turns the threshold off.
Limit = float | Mapping[str, float | None] | None

# docs/verify.md gives the measurements behind these.
DEFAULT_MIN_SQNR = 12.0
DEFAULT_MAX_KL = 0.05
DEFAULT_MIN_EQUAL = 0.9

# Many good feeds must not hide a ruined one, so each may be only this far below the SQNR threshold.
ONE_FEED_SLACK_DB = 9
# These two only catch ruin, so a threshold above the default does not raise them.
_SMALL_VALUES_SLACK_DB = 3
_CENTERED_SLACK_DB = 9

# How far from 1 the sum of a distribution may be, which allows for float16.
_SUM_TOLERANCE = 2e-3
_SMALLEST_VOCABULARY = 64
_TINY = 1e-12


@dataclass(frozen=True)
class _Threshold:
    metric: str
    words: str
    bounds: tuple[float, float]
    # A quantity that is 0 for a perfect output and about adds up over independent causes.
    error: Callable[[float], float]


_THRESHOLDS = {
    "min_sqnr": _Threshold("sqnr_db", "SQNR (dB)", (-300, 300), lambda decibels: 10 ** (-decibels / 10)),
    "min_cosine": _Threshold("cosine", "cosine", (-1, 1), lambda cosine: 1 - cosine),
    "min_top1": _Threshold("top1", "top-1 agreement", (0, 1), lambda share: 1 - share),
    "max_kl": _Threshold("kl", "KL (nats)", (0, 1e100), lambda nats: nats),
    "atol": _Threshold("max_error", "largest error", (0, 1e100), lambda error: error * error),
}
_RANKING_THRESHOLDS = ("min_top1", "max_kl")


@dataclass
class OutputThresholds:
    """`kind` is "logits", "probabilities", "integers" or "values". The first two lie along `axis`."""

    kind: str
    limits: dict[str, float]
    axis: int = -1

    def failures(self, metrics: Metrics) -> list[str]:
        found = [metrics.fault] if metrics.fault else []
        for name, limit in self.limits.items():
            value, lower = getattr(metrics, _THRESHOLDS[name].metric), name.startswith("min")
            if value is not None and not (value >= limit if lower else value <= limit):
                found.append(
                    f"{_THRESHOLDS[name].words} is {value:.4g}, {'below' if lower else 'above'} {limit:g}"
                )
        ruined = (
            # Adding 0 turns -0.0 into 0.0.
            f"SQNR (dB) is {round(value, 1) + 0} {words}"
            for value, least, words in self._parts(metrics)
            if value < least
        )
        return found or list(ruined)

    def _parts(self, metrics: Metrics) -> list[tuple[float, float, str]]:
        """For each part that the whole may hide: its SQNR, the least allowed, and words for a failure."""
        if (threshold := self.limits.get("min_sqnr")) is None:
            return []
        small, centered = (
            min(threshold, DEFAULT_MIN_SQNR) - n for n in (_SMALL_VALUES_SLACK_DB, _CENTERED_SLACK_DB)
        )
        parts = (
            (
                metrics.worst_feed_sqnr_db,
                threshold - ONE_FEED_SLACK_DB,
                f"on one sample, over {ONE_FEED_SLACK_DB} below the threshold",
            ),
            (
                metrics.small_values_sqnr_db,
                small,
                f"on the small values at {metrics.small_values}, below {small:g}",
            ),
            (metrics.centered_sqnr_db, centered, f"once each row's mean is taken out, below {centered:g}"),
        )
        return [(value, least, words) for value, least, words in parts if value is not None]

    def budget_used(self, metrics: Metrics) -> float:
        """The error as a share of what the tightest threshold allows, so that 1 just passes."""
        shares = [math.inf] if metrics.fault else [0.0]
        shares += [10 ** ((least - value) / 10) for value, least, _ in self._parts(metrics)]
        for name, limit in self.limits.items():
            threshold = _THRESHOLDS[name]
            if (value := getattr(metrics, threshold.metric)) is not None:
                shares.append(threshold.error(value) / max(threshold.error(limit), _TINY**3))
        return max(shares)


def resolve_thresholds(
    model: ModelProto, given: Mapping[str, Limit], example: Outputs | None = None
) -> dict[str, OutputThresholds]:
    """Each output's kind and limits. A given threshold replaces that default and leaves the others.

    `example` is what the model gave on a feed. It shows distributions, however they were computed.
    """
    thresholds = {}
    for name, declared in _output_kinds(model).items():
        kind, axis = _distribution(example[name] if example else None) or (declared, -1)
        thresholds[name] = OutputThresholds(kind, _defaults(kind), axis)
    for threshold, setting in given.items():
        limits = setting if isinstance(setting, Mapping) else {} if setting is None else {"*": setting}
        flag = "--" + threshold.replace("_", "-")
        for pattern, limit in limits.items():
            low, high = _THRESHOLDS[threshold].bounds
            if limit is not None and not low <= limit <= high:
                raise InputError(f"{flag} must be from {low:g} to {high:g}, not {limit:g}")
            names = [name for name in thresholds if matches(pattern, [name])]
            if not names:
                raise InputError(f"{flag} names {pattern!r}, but the outputs are {', '.join(thresholds)}")
            if limit is None:
                for name in names:
                    thresholds[name].limits.pop(threshold, None)
                continue
            for name in _measurable(threshold, names, thresholds, model, flag, everywhere=pattern == "*"):
                thresholds[name].limits[threshold] = float(limit)
    return thresholds


def _defaults(kind: str) -> dict[str, float]:
    if kind == "integers":
        return {"min_top1": DEFAULT_MIN_EQUAL}
    return {"min_sqnr": DEFAULT_MIN_SQNR} | ({"max_kl": DEFAULT_MAX_KL} if kind == "logits" else {})


def _measurable(
    threshold: str,
    names: list[str],
    thresholds: dict[str, OutputThresholds],
    model: ModelProto,
    flag: str,
    everywhere: bool,
) -> list[str]:
    """The outputs that a threshold can fail on. A threshold that could fail on none is a mistake."""
    usable = [name for name in names if threshold == "min_top1" or thresholds[name].kind != "integers"]
    if threshold in _RANKING_THRESHOLDS:
        usable = [name for name in usable if thresholds[name].kind != "values" or _can_rank(model, name)]
        if everywhere:
            usable = [name for name in usable if thresholds[name].kind != "values"] or usable[:1]
        for name in usable:
            thresholds[name].kind = "logits" if thresholds[name].kind == "values" else thresholds[name].kind
    if not usable:
        raise InputError(f"{flag} cannot be measured on {', '.join(names)}")
    return usable


def _can_rank(model: ModelProto, name: str) -> bool:
    dims = output_ports(model)[name].dims
    return dims is None or (len(dims) > 0 and dims[-1] != 1)


def _distribution(y: object) -> tuple[str, int] | None:
    """The kind and the axis, if `y` or its exponential sums to 1 along one. Log-probabilities are logits."""
    if not (isinstance(y, np.ndarray) and y.dtype.kind == "f" and y.size):
        return None
    # A row that is fully masked may be NaN, and says nothing.
    low, high = np.fmin.reduce(y, None), np.fmax.reduce(y, None)
    if not (0 <= low <= high <= 1 or high <= _SUM_TOLERANCE):
        return None
    kind, shares = ("probabilities", y) if low >= 0 else ("logits", np.exp(y))
    for axis in range(-1, -y.ndim - 1, -1):
        sums = shares.sum(axis, np.float64)
        if y.shape[axis] > 1 and np.fmax.reduce(abs(sums - 1), None) < _SUM_TOLERANCE:
            return kind, axis
    return None


def _output_kinds(model: ModelProto) -> dict[str, str]:
    main = Scopes(model).main
    vocabularies = {rows for name, rows in find_embeddings(model).rows.items() if "position" not in name}
    kinds = {}
    for name, port in output_ports(model).items():
        width = port.dims[-1] if port.dims else None
        if port.element_type not in (None, *FLOAT_TYPES):
            kinds[name] = "integers"
        elif not _can_rank(model, name):
            kinds[name] = "values"
        elif main.producer(name, "Softmax"):
            kinds[name] = "probabilities"
        elif main.producer(name, "LogSoftmax"):
            kinds[name] = "logits"
        else:
            spans_vocabulary = width in vocabularies and int(width or 0) >= _SMALLEST_VOCABULARY
            kinds[name] = "logits" if "logit" in name.lower() or spans_vocabulary else "values"
    return kinds
