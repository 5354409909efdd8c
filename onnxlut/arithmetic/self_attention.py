"""The arithmetic of `LutSelfAttention`: heads, a rotary embedding and a growing cache around `attention`.

Inputs and attributes have the op's names, and are not checked.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onnxlut.arithmetic.attention import MOST_FEW_QUERIES, Floats, attention


def partners(pairs: int, interleaved: bool) -> NDArray[np.int64]:
    """For each channel that rotates, the other one of its pair."""
    channels = np.arange(2 * pairs, dtype=np.int64)
    return channels ^ 1 if interleaved else np.roll(channels, pairs)


def signs(pairs: int, interleaved: bool) -> Floats:
    """The first channel of a pair subtracts its partner's share, and the second adds it."""
    return np.where(np.arange(2 * pairs) < partners(pairs, interleaved), np.float32(-1), np.float32(1))


@dataclass(frozen=True)
class SelfAttention:
    num_heads: int
    kv_num_heads: int
    head_size: int
    q_start: int
    q_stride: int
    k_start: int
    k_stride: int
    v_start: int
    v_stride: int
    rotary_pairs: int = 0
    rotary_interleaved: int = 0
    scale: float = 1.0
    fill: float = -math.inf

    def __call__(self, inputs: Mapping[str, NDArray[Any]]) -> tuple[Floats, Floats, Floats]:
        """The output, and the present keys and values."""
        q = self._heads(inputs["q"], self.num_heads, self.q_start, self.q_stride)
        k = self._heads(inputs["k"], self.kv_num_heads, self.k_start, self.k_stride)
        v = self._heads(inputs["v"], self.kv_num_heads, self.v_start, self.v_stride)
        if self.rotary_pairs:
            q, k = (self._rotated(x, inputs["cos"], inputs["sin"]) for x in (q, k))
        if "past_key" in inputs and inputs["past_key"].shape[2]:
            k, v = np.concatenate([inputs["past_key"], k], 2), np.concatenate([inputs["past_value"], v], 2)
        masks = inputs.get("bias"), inputs.get("mask")
        y = attention(
            q, k.swapaxes(2, 3), v, *masks, scale=self.scale, fill=self.fill, few_queries=MOST_FEW_QUERIES
        )
        return y.swapaxes(1, 2).reshape(len(q), q.shape[2], self.num_heads * self.head_size), k, v

    def _heads(self, x: Floats, count: int, start: int, stride: int) -> Floats:
        channels = start + stride * np.arange(count)[:, None] + np.arange(self.head_size)
        return x.reshape(*x.shape[:2], math.prod(x.shape[2:]))[:, :, channels].swapaxes(1, 2)

    def _rotated(self, x: Floats, cos: Floats, sin: Floats) -> Floats:
        pairing, reach = (self.rotary_pairs, bool(self.rotary_interleaved)), 2 * self.rotary_pairs
        turned = x[..., :reach] * cos + x[..., partners(*pairing)] * signs(*pairing) * sin
        return np.concatenate([turned, x[..., reach:]], 3)
