"""The arithmetic of `LutGroupQueryAttention`: rotary embeddings and a cache around `attention`.

Inputs and attributes have the names that ONNX Runtime's GroupQueryAttention gives them, and are not checked.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onnxlut.arithmetic.attention import Floats, attention

Array = NDArray[Any]


@dataclass(frozen=True)
class GroupQueryAttention:
    num_heads: int
    kv_num_heads: int
    scale: float = 0.0
    softcap: float = 0.0
    causal: int = 1
    local_window_size: int = -1
    sliding_window_cache: int = 0
    rotary_interleaved: int = 0

    def __call__(self, inputs: Mapping[str, Array]) -> tuple[Floats, Array, Array]:
        """The output, and the present keys and values in the type of the past."""
        q, new = self._heads(inputs)
        batch, _, queries, size = q.shape
        past = np.zeros((2, batch, self.kv_num_heads, 0, size), np.float32)
        if "past_key" in inputs:
            past = np.stack([inputs["past_key"], inputs["past_value"]])
        total, rows = inputs["total_sequence_length"].item(), past.shape[3]
        present_rows = rows if self.sliding_window_cache else max(rows, total)
        present = np.zeros((*past.shape[:3], present_rows, size), past.dtype)
        y = np.zeros_like(q)
        for b, length in enumerate(inputs["seqlens_k"].ravel().astype(int) + 1):
            query_at = np.arange(queries) + (0 if total == queries else length - queries)
            if "cos_cache" in inputs:
                positions = _positions(inputs, b, query_at, first=total == queries)
                tables = inputs["cos_cache"][positions], inputs["sin_cache"][positions]
                q[b] = self._rotated(q[b], *tables)
                new[0, b] = self._rotated(new[0, b], *(table[: new.shape[3]] for table in tables))
            # From here on a row's index is its key's place in the text.
            gone = self._evicted(query_at[0], rows)
            kept = past[:, b, :, : (query_at[0] if new.size else length) - gone]
            parts = np.pad(kept, [(0, 0), (0, 0), (gone, 0), (0, 0)]), new[:, b].astype(past.dtype)
            cache = np.concatenate(parts, axis=2)
            resident = cache[:, :, self._evicted(length, rows) :]
            present[:, b, :, : resident.shape[2]] = resident
            y[b] = self._attend(inputs, b, q[b], cache[:, :, :length], query_at)
        return y.swapaxes(1, 2).reshape(batch, queries, -1), present[0], present[1]

    def _heads(self, inputs: Mapping[str, Array]) -> tuple[Floats, Floats]:
        """The queries, and the new keys stacked on the new values, each [batch, heads, tokens, size]."""
        heads, kv_heads, q = self.num_heads, self.kv_num_heads, inputs["query"]
        size = q.shape[2] // (heads if "key" in inputs else heads + 2 * kv_heads)
        if "key" in inputs:
            parts = [q, inputs["key"], inputs["value"]]
        else:
            parts = np.split(q, [heads * size, (heads + kv_heads) * size], axis=2)
        q, k, v = (x.reshape(*x.shape[:2], x.shape[2] // size, size).swapaxes(1, 2) for x in parts)
        return q.copy(), np.stack([k, v])

    def _rotated(self, x: Floats, cos: Floats, sin: Floats) -> Floats:
        pairs = np.arange(cos.shape[1])
        a, b = (2 * pairs, 2 * pairs + 1) if self.rotary_interleaved else (pairs, pairs + len(pairs))
        rotated = x.copy()
        rotated[..., a], rotated[..., b] = (
            x[..., a] * cos - x[..., b] * sin,
            x[..., b] * cos + x[..., a] * sin,
        )
        return rotated

    def _evicted(self, length: int, rows: int) -> int:
        return evicted(length, rows, self.local_window_size) if self.sliding_window_cache else 0

    def _attend(
        self, inputs: Mapping[str, Array], b: int, q: Floats, cache: Array, query_at: Array
    ) -> Floats:
        window = self.local_window_size if self.local_window_size > 0 else np.inf
        key_at = np.arange(int(max(0, query_at[0] + 1 - window)), cache.shape[2])
        behind = query_at[:, None] - key_at
        seen = ((behind >= 0) & (behind < window)) | (not self.causal)
        bias = inputs.get("attention_bias")
        levels = np.where(seen, 0 if bias is None else bias[b % len(bias)][..., key_at], -np.inf)
        k, v = cache[:, :, key_at]
        scale = self.scale or q.shape[2] ** -0.5
        sinks = inputs.get("head_sink")
        return attention(q, k.swapaxes(1, 2), v, levels, scale=scale, cap=self.softcap, sinks=sinks)


def evicted(length: int, rows: int, window: int) -> int:
    """How many of `length` keys have left a sliding cache. When full, it drops all that it can spare."""
    return length - rows + (rows - length) % (rows - window + 1) if length > rows else 0


def _positions(inputs: Mapping[str, Array], b: int, query_at: Array, first: bool) -> Array:
    if "position_ids" not in inputs:
        return query_at
    given, count = inputs["position_ids"].ravel(), len(query_at)
    return np.asarray(given[0] + query_at if first else given[b * count : (b + 1) * count])
