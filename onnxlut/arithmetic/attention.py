"""The arithmetic of `LutAttention`: every kernel in custom_ops/attention gives these very bits.

Floats are float32 and round after each step. Scores are kept in sixteenths of an octave, so that the
distance between two of them is an index into exp2's table. docs/attention.md gives the reasons.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from onnxlut.arithmetic.softmax.exp2 import Exp2
from onnxlut.errors import InputError

Floats = NDArray[np.float32]
Flags = NDArray[np.bool_]

BLOCK = 64
"""Keys that share a shift of their weights and the scales of their values."""

FEW_QUERIES = 8
"""Up to this many queries take the float path, unless the node says otherwise."""

MOST_FEW_QUERIES = 16
"""More queries would repay quantizing K and V."""

_F = np.float32
_STEP = _F(16 / math.log(2))
_LARGEST = np.finfo(np.float32).max
_HIDING_GAP = _F(4096)
_INPUT_LIMIT = _F(2.0**32)
_LEVEL_LIMIT = _F(2.0**120)
_SCORE_LIMIT = _F(2.0**126)
_LEAST_RANGE = _F(2.0**-64)
_ZERO_WEIGHT = 16 * 9
_ZERO_DECAY = 16 * 48
_PARTIAL_SUMS = 16

_MANTISSAS, _RECIPROCALS = (table.entries for table in Exp2().tables)


@dataclass(frozen=True)
class _Logits:
    """What turns one head's products into scores, and its sink, all in the scores' unit."""

    gain: np.float32
    cap: np.float32
    sink: Floats | None


def attention(
    q: ArrayLike,
    k: ArrayLike,
    v: ArrayLike,
    bias: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    *,
    scale: float = 1.0,
    fill: float = -math.inf,
    block: int = BLOCK,
    cap: float = 0.0,
    sinks: ArrayLike | None = None,
    few_queries: int = FEW_QUERIES,
) -> Floats:
    """`softmax(where(mask, scale * q @ k + bias, fill)) @ v` in the op's arithmetic.

    The shapes are [..., Lq, D], [..., D, Lk] and [..., Lk, Dv]. Leading axes broadcast, and one of k
    or v that divides q's holds grouped heads. Only the default `block` matches the op.

    A `cap` bounds the scaled products by `cap * tanh(x / cap)`. `sinks` holds for each head one more
    logit, which has no value.
    """
    q, k, v = (np.asarray(x, _F) for x in (q, k, v))
    if min(q.ndim, k.ndim, v.ndim) < 2 or q.shape[-1] != k.shape[-2]:
        raise InputError(f"attention cannot multiply the shapes {q.shape}, {k.shape} and {v.shape}")
    k, v = _ungroup(k, q), _ungroup(v, q)
    keep = np.asarray(True if mask is None else mask, bool)
    level = np.where(keep, np.asarray(0 if bias is None else bias, _F), _F(fill))
    level = np.where(level < _LARGEST, level, _LARGEST)
    *heads, queries, keys = np.broadcast_shapes(
        (*q.shape[:-1], 1), (*k.shape[:-2], 1, k.shape[-1]), (*v.shape[:-2], 1, v.shape[-2]), level.shape
    )
    q = np.broadcast_to(q, (*heads, queries, q.shape[-1]))
    k = np.broadcast_to(k.swapaxes(-1, -2), (*heads, keys, q.shape[-1]))
    v = np.broadcast_to(v, (*heads, keys, v.shape[-1]))
    level, keep = (np.broadcast_to(x, (*heads, queries, keys)) for x in (level, keep))

    y = np.zeros((*heads, queries, v.shape[-1]), _F)
    if y.size and keys:
        with np.errstate(all="ignore"):
            for h in np.ndindex(*heads):
                sink = None if sinks is None else _as_score(np.broadcast_to(np.asarray(sinks, _F), heads)[h])
                logits = _Logits(_F(scale) * _STEP, _F(cap) * _STEP, sink)
                y[h] = _head(q[h], k[h], v[h], level[h], keep[h], logits, block, queries <= few_queries)
    return y


def _ungroup(x: Floats, q: Floats) -> Floats:
    for axis in range(-min(x.ndim, q.ndim), -2):
        if 1 < x.shape[axis] < q.shape[axis] and q.shape[axis] % x.shape[axis] == 0:
            x = x.repeat(q.shape[axis] // x.shape[axis], axis)
    return x


def _head(
    q: Floats, k: Floats, v: Floats, level: Floats, keep: Flags, logits: _Logits, block: int, few: bool
) -> Floats:
    top = level.max(1, keepdims=True)
    visible = level >= np.maximum(top - _HIDING_GAP, -_LARGEST)
    offset = _as_score(level)
    if few:
        scores = _capped(_limit(_ordered_sum(q[:, None] * k) * logits.gain, _LEVEL_LIMIT), logits.cap)
        scores = np.where(visible, np.where(keep, scores, _F(0)) + offset, _F(-np.inf))
        return _float_rows(scores, v, logits.sink)

    # A row that is masked everywhere by a finite value sees the keys that the others must not.
    blind = top[:, 0] <= -_HIDING_GAP
    q, k, v = (_limit(x, _INPUT_LIMIT) for x in (q, k, v))
    y = np.zeros((len(q), v.shape[1]), _F)
    for rows in (~blind, blind):
        live = visible[rows].any(0)
        if live.any():
            scores, sinks = _integer_scores(q[rows], k, live, logits)
            scores = np.where(visible[rows], np.where(keep[rows], scores, _F(0)) + offset[rows], _F(-np.inf))
            y[rows] = _integer_rows(scores, np.where(live[:, None], v, _F(0)), sinks, block)
    return y


def _integer_scores(q: Floats, k: Floats, live: Flags, logits: _Logits) -> tuple[Floats, Floats | None]:
    """The scores, and the sink as it stands to each row of them."""
    centre, factor = _conditioning(k[live][:BLOCK])
    q8, q_scale = _quantize(q * factor, 1)
    k8, k_scale = _quantize((k - centre) / factor, 1)
    scores: Floats = _exact_product(q8, k8.T) * k_scale.T * (q_scale * logits.gain)
    # Softmax cannot see what centring took from a row, but a cap or a sink can.
    lift = (q * centre).cumsum(1)[:, -1:] * logits.gain
    if logits.cap:
        scores, lift = _capped(scores + lift, logits.cap), np.zeros_like(lift)
    return scores, None if logits.sink is None else logits.sink - lift


def _conditioning(sample: Floats) -> tuple[Floats, Floats]:
    """For each channel, an offset to take from K and a power of two to move from K to Q."""
    low, high = sample.min(0), sample.max(0)
    centre: Floats = np.minimum(np.maximum(low, _F(0)), high)
    if not centre.size:
        return centre, centre
    octave = (np.maximum(high - centre, centre - low).view(np.int32) >> 23) & 255
    excess = octave - np.sort(octave)[(octave.size - 1) // 2]
    shift = np.where(abs(excess) < 3, 0, np.sign(excess) * np.minimum(abs(excess) >> 1, 3))
    return centre, np.ldexp(_F(1), shift).astype(_F)


def _integer_rows(scores: Floats, v: Floats, sinks: Floats | None, block: int) -> Floats:
    anchor = np.full((len(scores), 1), -_SCORE_LIMIT)
    total = np.zeros_like(anchor)
    if sinks is not None:
        anchor = _octave_above(np.rint(sinks))
        total = _F(_MANTISSAS[0]) * _decay(anchor - np.rint(sinks))
    y = np.zeros((len(scores), v.shape[1]), _F)
    for start in range(0, len(v), block):
        z = scores[:, start : start + block]
        peak = _peak(z)
        index = np.rint(np.minimum(peak - z, _ZERO_WEIGHT)).astype(np.int32)
        weights = (((2 * _MANTISSAS[index & 15]) >> (index >> 4)) + 1) >> 1
        v8, v_scale = _quantize(v[start : start + block], 0)

        # The anchor moves by whole octaves, so what has been summed is rescaled exactly.
        raised = np.maximum(anchor, _octave_above(peak))
        carry, share = _decay(raised - anchor, octaves_only=True), _decay(raised - peak)
        anchor = raised
        total = total * carry + weights.sum(1, keepdims=True).astype(_F) * share
        y = y * carry + _exact_product(weights, v8) * share * v_scale
    return _normalise(y, total)


def _float_rows(scores: Floats, v: Floats, sink: Floats | None) -> Floats:
    peak = _peak(scores if sink is None else np.maximum(scores, sink))
    weights = _decay(peak - scores)
    y = np.zeros((len(scores), v.shape[1]), _F)
    for weight, value in zip(weights.T[:, :, None], v, strict=True):
        y = np.where(weight > 0, y + weight * value, y)
    total = _ordered_sum(weights)[:, None]
    return _normalise(y, total if sink is None else total + _decay(peak - sink))


def _capped(scores: Floats, cap: np.float32) -> Floats:
    """`cap * tanh(scores / cap)`, by seven terms of Lambert's continued fraction."""
    if not cap:
        return scores
    x = _limit(scores * _inverse(np.asarray(cap)), _F(4.97))
    xx = x * x
    above = ((xx + _F(378)) * xx + _F(17325)) * xx + _F(135135)
    under = ((xx * _F(28) + _F(3150)) * xx + _F(62370)) * xx + _F(135135)
    capped: Floats = x * above * _inverse(under) * cap
    return capped


def _as_score(logits: Floats) -> Floats:
    return _limit(logits, _LEVEL_LIMIT) * _STEP


def _octave_above(peak: Floats) -> Floats:
    octave: Floats = np.rint(peak * _F(1 / 16) + _F(0.5))
    return octave * _F(16)


def _limit(x: Floats, limit: Any) -> Floats:
    """Clamps, with NaN as the upper end."""
    limited: Floats = np.where(x < limit, np.maximum(x, -limit), limit)
    return limited


def _peak(scores: Floats) -> Floats:
    peak: Floats = np.rint(scores.max(1, keepdims=True, initial=-_SCORE_LIMIT))
    return peak


def _decay(distance: Floats, *, octaves_only: bool = False) -> Floats:
    """`255 * 2^(-distance / 16)` from the table, or only its shift."""
    index = np.rint(np.minimum(distance, _ZERO_DECAY)).astype(np.int32)
    mantissa = _F(1) if octaves_only else _MANTISSAS[index & 15].astype(_F)
    return np.where(index < _ZERO_DECAY, np.ldexp(mantissa, -(index >> 4)), _F(0))


def _quantize(x: Floats, axis: int) -> tuple[Floats, Floats]:
    """Whole numbers within 127 of zero, and their scale along `axis`."""
    largest = np.abs(x).max(axis, keepdims=True, initial=_LEAST_RANGE)
    return np.rint(x * (_inverse(largest) * _F(127))), largest * _F(1 / 127)


def _inverse(x: Floats) -> Floats:
    # Negating a float's bits negates its logarithm, to within 13%.
    return _refine((np.int32(0x7EF00000) - x.view(np.int32)).view(_F), x, 3)


def _normalise(y: Floats, total: Floats) -> Floats:
    """`y / total`. Only a row that sees no key sums to less than 1, and it holds zeros."""
    total = np.maximum(total, _F(1))
    bits = total.view(np.int32)
    guess = np.ldexp(_RECIPROCALS[(bits >> 18) & 31].astype(_F) * _F(1 / 255), 127 - (bits >> 23))
    return y * _refine(guess, total, 2)


def _refine(guess: Floats, x: Floats, steps: int) -> Floats:
    """Newton's steps towards `1 / x`."""
    for _ in range(steps):
        guess = guess * (_F(2) - x * guess)
    return guess


def _exact_product(a: NDArray[Any], b: NDArray[Any]) -> Floats:
    product: Floats = (a.astype(np.float64) @ b.astype(np.float64) + 0.0).astype(_F)
    return product


def _ordered_sum(x: Floats) -> Floats:
    """Along the last axis: 16 interleaved running sums, then folded in halves."""
    sums = np.zeros((*x.shape[:-1], _PARTIAL_SUMS), _F)
    for start in range(0, x.shape[-1], _PARTIAL_SUMS):
        part = x[..., start : start + _PARTIAL_SUMS]
        sums[..., : part.shape[-1]] += part
    while (half := sums.shape[-1] // 2) > 0:
        sums = sums[..., :half] + sums[..., half:]
    return sums[..., 0]
