"""Weights, however an exporter has wrapped them: which stored tensors they are made from."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from onnx import NodeProto, TensorProto

from onnxlut.analysis.fact import Array
from onnxlut.analysis.facts import Facts
from onnxlut.analysis.layouts import is_layout, rearrange
from onnxlut.model.editor import OUR_PREFIX
from onnxlut.model.files.weights import Model
from onnxlut.model.flow import Flow, data_inputs, data_outputs, flow
from onnxlut.model.protos import FLOAT_TYPES
from onnxlut.model.scope import Scope

Stored = tuple[Scope, str]

MAX_WRAPPERS = 32
# Concat can make far more of a constant than is stored, and then 8 bits would not be smaller.
_MOST_GROWTH = 4


@dataclass(frozen=True, eq=False)
class Weight:
    """A floating-point constant. Those with equal keys have equal values."""

    key: Hashable
    dims: tuple[int, ...]
    element_type: int
    names: tuple[str, ...]  # Its own, and those of the values that it is made from.
    sources: dict[Stored, TensorProto]
    load: Callable[[], Array]
    wrappers: tuple[str, ...] = ()  # The ops between it and its farthest source.

    @property
    def elements(self) -> int:
        return math.prod(self.dims)

    def as_matrix(self, order: Sequence[int], row_axes: int) -> "Weight":
        """With its axes in this order, of which the first `row_axes` make the rows."""
        sizes = [self.dims[axis] for axis in order]
        dims = (math.prod(sizes[:row_axes]), math.prod(sizes[row_axes:]))
        if list(order) == sorted(order) and dims == self.dims:
            return self
        key = (self.key, tuple(order), row_axes)
        return replace(self, key=key, dims=dims, load=lambda: self.load().transpose(order).reshape(dims))


class WeightFinder:
    """Call it with a scope and a name."""

    def __init__(self, model: Model, facts: Facts) -> None:
        self._model, self._facts = model, facts
        self._known: dict[Stored, Weight | None] = {}

    def __call__(self, scope: Scope, name: str, depth: int = 0) -> Weight | None:
        home = scope.home(name)
        if home is None or name.startswith(OUR_PREFIX) or depth > MAX_WRAPPERS:
            return None
        if (home, name) not in self._known:
            node = home.producers.get(name)
            wrapped = node and is_layout(node) and name in data_outputs(node)
            found = self._unwrapped(home, node, name, depth) if node and wrapped else self._stored(home, name)
            self._known[home, name] = found if found and found.elements else None
        return self._known[home, name]

    def _stored(self, home: Scope, name: str) -> Weight | None:
        tensor = home.initializers.get(name) or home.stored(name)
        if tensor is None or tensor.data_type not in FLOAT_TYPES or min(tensor.dims, default=1) < 1:
            return None
        sources = {(home, name): tensor}
        dims, load = tuple(tensor.dims), partial(self._model.array, tensor)
        return Weight((home, name), dims, tensor.data_type, (name,), sources, load)

    def _unwrapped(self, scope: Scope, node: NodeProto, name: str, depth: int) -> Weight | None:
        found = {operand: self(scope, operand, depth + 1) for operand in data_inputs(node)}
        parts = {operand: part for operand, part in found.items() if part}
        operands = (self._facts(scope, x).constant for x in node.input if x and x not in found)
        if not parts or len(parts) < len(found) or not all(operands):
            return None
        fact = self._facts(scope, name)
        if (dims := fact.shape) is None or (element_type := fact.element_type) is None:
            return None
        sources = {stored: tensor for part in parts.values() for stored, tensor in part.sources.items()}
        wrappers = (*max((part.wrappers for part in parts.values()), key=len), node.op_type)
        if math.prod(dims) > _MOST_GROWTH * sum(math.prod(t.dims) for t in sources.values()):
            return None
        first = parts[node.input[0]]
        names = tuple(dict.fromkeys([name, *(n for part in parts.values() for n in part.names)]))
        if flow(node) == Flow.COPY and element_type == first.element_type:
            return replace(first, names=names, wrappers=wrappers)

        def load() -> Array:
            data = {operand: part.load() for operand, part in parts.items()}
            inputs = [data[x] if x in data else self._facts.value(scope, x) for x in node.input]
            return rearrange(node, inputs)[list(node.output).index(name)]

        too_deep = len(wrappers) > MAX_WRAPPERS
        return None if too_deep else Weight((scope, name), dims, element_type, names, sources, load, wrappers)
