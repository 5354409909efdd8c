"""Seeded inputs that mean something: real token ids, padded masks, positions and caches that agree."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from statistics import median

import numpy as np
from onnx import ModelProto

from onnxlut.analysis.facts import Facts
from onnxlut.errors import InputError
from onnxlut.inputs.caches import Caches
from onnxlut.inputs.embeddings import Embeddings, find_embeddings
from onnxlut.inputs.interface import Array, Feed, Port
from onnxlut.inputs.shapes import CACHE_SWITCH, Extent, Shapes, Sizes
from onnxlut.model.files.weights import Model
from onnxlut.model.scope import Scopes
from onnxlut.quantize.candidates import find_candidates

MAX_ELEMENTS = 1 << 30
_MOST_SMALL_ELEMENTS = 1 << 24
# The first two differ on every axis. The rest are for models that take only a usual size, or a batch of one.
_SMALL_EXTENTS = (
    Extent(batch=2, length=6, side=64, samples=4000, other=3),
    Extent(batch=1, length=16, side=96, samples=6000, other=4),
    Extent(batch=1, length=8, side=224, samples=8000, other=2),
    Extent(batch=2, length=32, side=224, samples=16_000, other=4),
    Extent(batch=1, length=64, side=256, samples=16_000, other=1),
)
_UNKNOWN_VOCABULARY = 100
_ADDITIVE_MASK = -10000.0


def hidden_state_scales(model: Model) -> dict[str, float]:
    """For inputs that another model makes, a size that gives their projections about unit variance.

    T5's are small and its weights large, so standard normal values would make its attention chaotic.
    """
    gains: dict[str, list[float]] = defaultdict(list)
    for c in find_candidates(model, Facts(Scopes(model.proto))):
        name = c.node.input[0]
        if "hidden_state" in name and c.node.op_type == "MatMul" and c.obstacle is None:
            weights = c.weight.load()
            gains[name].append(float(np.linalg.norm(weights)) / math.sqrt(weights.shape[1]))
    return {name: 1 / gain for name, values in gains.items() if 1 < (gain := median(values)) < math.inf}


def synthetic_feeds(
    model: ModelProto,
    shapes: Shapes,
    count: int = 4,
    scales: Mapping[str, float] | None = None,
    steps: int = 0,
) -> Iterator[Feed]:
    """Feeds that `steps` will follow are first prompts, and leave room for those."""
    for feed in _feeds(model, shapes, [Extent()] * count, steps, MAX_ELEMENTS):
        yield feed | {name: feed[name] * scale for name, scale in (scales or {}).items() if name in feed}


def small_feeds(model: ModelProto) -> list[Feed]:
    """Feeds of different shapes that are cheap to run, in the order in which to try them."""
    feeds: dict[tuple[object, ...], Feed] = {}
    try:
        for feed in _feeds(model, {}, _SMALL_EXTENTS, 0, _MOST_SMALL_ELEMENTS):
            switches = (array.item() for array in feed.values() if array.dtype == bool and array.size == 1)
            feeds.setdefault((*(array.shape for array in feed.values()), *switches), feed)
    except InputError:
        if not feeds:
            raise
    return list(feeds.values())


def _feeds(
    model: ModelProto, shapes: Shapes, extents: Sequence[Extent], steps: int, most: int
) -> Iterator[Feed]:
    caches, embeddings = Caches(model), find_embeddings(model)
    ports = caches.ports(shapes)
    longest = min(filter(None, [embeddings.positions, caches.positions]), default=None)
    for number, extent in enumerate(extents):
        # A merged decoder has two branches, and feeds take them in turn.
        cached = CACHE_SWITCH not in ports or number % 2 == 1
        # GroupQueryAttention takes a batch of prompts only with no past.
        cached = cached and not (steps or caches.group_queries)
        sizes = Sizes(ports, shapes, longest and max(longest - steps, 1), cached, extent)
        maker = _Maker(np.random.default_rng([0, number]), sizes, embeddings, number, caches.takes_padding)
        feed = {name: maker.make(port, most) for name, port in ports.items()}
        feed |= caches.lengths(feed)
        if steps and CACHE_SWITCH in feed:
            feed[CACHE_SWITCH][...] = False
        yield feed


class _Maker:
    def __init__(
        self, rng: np.random.Generator, sizes: Sizes, embeddings: Embeddings, number: int, pads: bool
    ) -> None:
        self._rng, self._sizes, self._embeddings, self._number = rng, sizes, embeddings, number
        self._pads = pads

    def make(self, port: Port, most: int) -> Array:
        if port.dtype.kind == "O":
            raise InputError(f"input {port.name!r} takes strings, which cannot be made up: give --inputs")
        shape = self._sizes.shape(port)
        if math.prod(shape) > most:
            raise InputError(f"input {port.name!r} would have over {most:,} elements: give --shape")
        return np.broadcast_to(self._values(port, shape), shape).astype(port.dtype, order="C")

    def _values(self, port: Port, shape: tuple[int, ...]) -> Array:
        name, kind, roles = port.name.lower(), port.dtype.kind, self._sizes.roles
        if "mask" in name and len(shape) > 1:
            keep = np.arange(shape[-1]) < self._lengths(shape[0], shape[-1]).reshape(
                -1, *[1] * (len(shape) - 1)
            )
            if kind == "f" and len(shape) > 2 and "pixel" not in name:
                return np.where(keep, 0, _ADDITIVE_MASK)
            return ~keep if kind == "b" and "padding" in name else keep
        if kind == "b":
            return np.array(self._number % 2 == 1) if math.prod(shape) == 1 else self._rng.random(shape) < 0.8
        if kind not in "iu":
            return self._rng.standard_normal(shape, np.float32)
        if "position" in name and shape:
            return roles["past"] + np.arange(shape[-1])
        if re.search("mask|len", name):
            total = roles["past"] if "past" in name else roles["past"] + roles["sequence"]
            return self._lengths(shape[0], total) if len(shape) == 1 else np.array(total)
        rows = self._embeddings.rows.get(port.name)
        if re.search("type|segment", name) and shape:
            return (np.arange(shape[-1]) >= shape[-1] // 2) & (rows is not None and rows > 1)
        if rows is None and port.dtype.itemsize == 1:
            return self._rng.integers(
                np.iinfo(port.dtype).min, np.iinfo(port.dtype).max, shape, endpoint=True
            )
        if rows is None and math.prod(shape) == 1 and "ids" not in name:
            return np.array(2)  # Most often a count, such as a Loop's.
        # Text favours frequent tokens, which come first in most vocabularies.
        limit = rows or _UNKNOWN_VOCABULARY
        return np.minimum(limit * self._rng.random(shape) ** 2, limit - 1).astype(np.int64)

    def _lengths(self, batch: int, length: int) -> Array:
        """Every other sequence is padded, by up to a quarter. Masks of one feed agree."""
        turn = np.arange(batch) + self._number
        return length - self._pads * (turn % 2) * (length // (4 + turn % 3))
