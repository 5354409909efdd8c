"""The arithmetic of `LutLinear` and `LutMlp`: every kernel in custom_ops/linear gives these very bits.

Floats are float32 and round after each step. Nothing divides. docs/linear.md gives the reasons.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onnxlut.arithmetic.rotation import rotate

Floats = NDArray[np.float32]

BLOCK = 256
"""Values of a row that share a range."""

NR, KR, STEP = 64, 4, 16
"""Columns in a panel; weights of one column that lie side by side; and what the depth is padded to."""

MAX_OUTLIERS = 64

_F = np.float32
_LEVEL = _F(1 / 254.9)  # Both ends of a range round, and still span 255 at most.
_LEAST_SCALE = _F(2.0**-120)
_PARTIAL_SUMS = 64
_SEGMENTS = 16


def tile(weights: NDArray[np.int8]) -> NDArray[np.int8]:
    """[K, N] weights in the order that every kernel reads: [N / 64, K / 4, 64, 4], padded with zeros."""
    depth, width = weights.shape
    padded = np.pad(weights, ((0, -depth % STEP), (0, -width % NR)))
    words = padded.reshape(len(padded) // KR, KR, -1, NR)
    return np.ascontiguousarray(words.transpose(2, 0, 3, 1))


def block_sums(tiles: NDArray[np.int8]) -> NDArray[np.int16]:
    """Each column's sum over each block, as [N / 64, blocks, 64]. A row's zero is multiplied by these."""
    words = BLOCK // KR
    blocks = [tiles[:, start : start + words] for start in range(0, tiles.shape[1], words)]
    return np.stack([block.sum(1, dtype=np.int16).sum(-1, dtype=np.int16) for block in blocks], 1)


def has_small_pairs(weights: NDArray[np.int8]) -> bool:
    """Whether AVX2's byte product, which adds two neighbouring products in 16 bits, cannot saturate."""
    pairs = np.add(weights[:-1:2], weights[1::2], dtype=np.int16)
    return bool(pairs.min(initial=0) >= -128 and pairs.max(initial=0) <= 128)


@dataclass(frozen=True)
class Product:
    """`x @ (weights * scales) + bias`, except that the outlier `channels` of x meet the floats in `large`.

    What meets the weights is `rotate(x * factors, rotation)`, so the weights must hold the inverse of that.
    """

    weights: NDArray[np.int8]
    scales: Floats
    bias: Floats | None = None
    channels: Sequence[int] = ()
    large: Floats | None = None
    factors: Floats | None = None
    rotation: int = 0

    def __call__(self, x: Floats) -> Floats:
        rest = x.copy()
        rest[..., list(self.channels)] = 0
        with np.errstate(all="ignore"):
            rest = rotate(rest if self.factors is None else rest * self.factors, self.rotation)
            total = self._block(rest, 0)
            for start in range(BLOCK, x.shape[-1], BLOCK):
                total = total + self._block(rest, start)
            y: Floats = total * self.scales + (_F(0) if self.bias is None else self.bias)
            for channel, row in zip(self.channels, () if self.large is None else self.large, strict=True):
                y = y + x[..., channel, None] * row
        return y

    @property
    def quantizer(self) -> Hashable:
        """Products can share their quantized rows if this is equal."""
        return tuple(self.channels), None if self.factors is None else self.factors.tobytes(), self.rotation

    def _block(self, x: Floats, start: int) -> Floats:
        levels, scale = quantize(x[..., start : start + BLOCK])
        # A block's sums stay under 2^24, so they are exact in any order. Integers have no -0.
        return (levels @ self.weights[start : start + BLOCK].astype(_F) + _F(0)) * scale


def quantize(x: Floats) -> tuple[Floats, Floats]:
    """Whole numbers that span 255 at most, 0 included, and their scale, which NaN or infinity makes NaN."""
    finite = np.isfinite(x).all(-1, keepdims=True)
    x = np.where(finite, x, _F(0))
    high, low = x.max(-1, keepdims=True, initial=0), x.min(-1, keepdims=True, initial=0)
    scale = high * _LEVEL - low * _LEVEL + _LEAST_SCALE
    return np.rint(x * _reciprocal(scale, 3)), np.where(finite, scale, _F(np.nan))


@dataclass(frozen=True)
class Norm:
    """A layer norm, or an RMS norm if it is not centred."""

    gain: Floats
    bias: Floats | None = None
    epsilon: float = 1e-5
    centred: bool = True
    recentre: bool = False
    """Whether a nearly constant row first has its first value taken off, which is exact."""

    def __call__(self, x: Floats) -> Floats:
        share = _reciprocal(np.array([x.shape[-1]], _F), 4)
        with np.errstate(all="ignore"):
            if self.centred and self.recentre:
                x = np.where(_is_nearly_constant(x, share), x - x[..., :1], x)
            distance = x - _ordered_sum(x) * share if self.centred else x
            y: Floats = distance * _inverse_root(_ordered_sum(distance * distance) * share + _F(self.epsilon))
            return y * self.gain if self.bias is None else y * self.gain + self.bias


@dataclass(frozen=True)
class Activation:
    """`max(x, 0)` plus an even rest that dies away, as GELU and SiLU are.

    The rest is one of 16 parabolas in |x|, which the leading bits of |x| + knee choose. So segments are a
    quarter of the knee wide near 0, and double their width after every four. The last holds the tail.
    """

    knee: float
    table: tuple[float, ...]
    """The 16 constant terms, then the linear ones, then the quadratic ones."""

    @classmethod
    def fit(cls, rest: Callable[[float], float], reach: float) -> "Activation":
        """`rest` must be negligible from `reach` on. Each parabola meets it at its ends and its middle."""
        knee = 2.0 ** math.ceil(math.log2(reach / 13))
        edges = [knee * 2 ** (i // 4) * (1 + i % 4 / 4) - knee for i in range(_SEGMENTS)]
        table = np.zeros((3, _SEGMENTS), _F)
        for start, end in pairwise(edges):
            middle = (start + end) / 2
            slopes = [(rest(b) - rest(a)) / (b - a) for a, b in ((start, middle), (middle, end))]
            bend = (slopes[1] - slopes[0]) / (end - start)
            slope = slopes[0] - bend * (start + middle)
            constant = rest(start) - (slope + bend * start) * start
            table[:, _segment(np.array([middle], _F), knee)[0]] = constant, slope, bend
        return cls(knee, tuple(table.ravel().tolist()))

    def __call__(self, x: Floats) -> Floats:
        size = np.fmin(abs(x) + _F(0), _F(self.knee) * _F(14))
        terms = np.array(self.table, _F).reshape(3, _SEGMENTS)[:, _segment(size, self.knee)]
        with np.errstate(all="ignore"):
            y: Floats = rectify(x) + ((terms[2] * size + terms[1]) * size + terms[0])
        return y


def gelu() -> Activation:
    return Activation.fit(lambda a: -a * math.erfc(a / math.sqrt(2)) / 2, 6)


def gelu_tanh() -> Activation:
    return Activation.fit(lambda a: -a / (1 + math.exp(math.sqrt(8 / math.pi) * (a + 0.044715 * a**3))), 6)


def silu(slope: float = 1) -> Activation:
    """`x * sigmoid(slope * x)`, for a positive slope."""
    return Activation.fit(lambda a: -a / (1 + math.exp(slope * a)), 13 / slope)


def relu() -> Activation:
    return Activation.fit(lambda _: 0, 13)


def rectify(x: Floats) -> Floats:
    return np.where(x < 0, _F(0), x)


def _is_nearly_constant(x: Floats, share: Floats) -> NDArray[np.bool_]:
    """Where a row barely varies, the rounding of its mean would pass for its variation."""
    mean = _ordered_sum(x) * share
    variance = _ordered_sum(np.square(x - mean)) * share
    margin: Floats = variance - np.square(mean * _F(2.0**-8))
    return ~(margin >= 0)


def _segment(size: Floats, knee: float) -> NDArray[np.int32]:
    return ((size + _F(knee)).view(np.int32) >> 21) & (_SEGMENTS - 1)


def _reciprocal(x: Floats, steps: int) -> Floats:
    """Negating a float's bits negates its logarithm, to within 13%. Newton's steps do the rest."""
    guess: Floats = (np.int32(0x7EF00000) - x.view(np.int32)).view(_F)
    for _ in range(steps):
        guess = guess * (_F(2) - x * guess)
    return guess


def _inverse_root(x: Floats) -> Floats:
    safe = np.maximum(x, _F(2.0**-126))
    guess = (np.int32(0x5F400000) - (safe.view(np.int32) >> 1)).view(_F)
    for _ in range(4):
        guess *= _F(1.5) - safe * guess * guess * _F(0.5)
    return np.where(np.isfinite(x), guess, _F(np.nan))


def _ordered_sum(x: Floats) -> Floats:
    """Along the last axis: 64 interleaved running sums, then folded in halves."""
    sums: NDArray[Any] = np.zeros((*x.shape[:-1], _PARTIAL_SUMS), _F)
    for start in range(0, x.shape[-1], _PARTIAL_SUMS):
        part = x[..., start : start + _PARTIAL_SUMS]
        sums[..., : part.shape[-1]] += part
    while (half := sums.shape[-1] // 2) > 0:
        sums = sums[..., :half] + sums[..., half:]
    return sums
