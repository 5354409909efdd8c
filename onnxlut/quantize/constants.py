"""Constants, however an exporter has wrapped them: what they are made from, and their values."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto, TensorProto, helper

from onnxlut.model.editor import OUR_PREFIX
from onnxlut.model.facts import Facts
from onnxlut.model.files.weights import Model
from onnxlut.model.flow import Flow, data_inputs, flow
from onnxlut.model.protos import FLOAT_TYPES, attribute
from onnxlut.model.scope import Scope

Array = NDArray[Any]
Stored = tuple[Scope, str]

MAX_WRAPPERS = 32
# Arrays of this type have a shape and no data.
_NO_DATA = np.dtype([])
# Concat can make far more of a constant than is stored, and then 8 bits would not be smaller.
_MOST_GROWTH = 4


@dataclass(frozen=True, eq=False)
class Constant:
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

    def as_matrix(self, order: Sequence[int], row_axes: int) -> "Constant":
        """With its axes in this order, of which the first `row_axes` make the rows."""
        sizes = [self.dims[axis] for axis in order]
        dims = (math.prod(sizes[:row_axes]), math.prod(sizes[row_axes:]))
        if list(order) == sorted(order) and dims == self.dims:
            return self
        key = (self.key, tuple(order), row_axes)
        return replace(self, key=key, dims=dims, load=lambda: self.load().transpose(order).reshape(dims))


def is_wrapper(node: NodeProto) -> bool:
    return bool(flow(node) & (Flow.LAYOUT | Flow.SLICE | Flow.JOIN))


class Constants:
    """Call it with a scope and a name."""

    def __init__(self, model: Model, facts: Facts) -> None:
        self._model, self._facts = model, facts
        self._known: dict[Stored, Constant | None] = {}

    def __call__(self, scope: Scope, name: str, depth: int = 0) -> Constant | None:
        home = scope.home(name)
        if home is None or name.startswith(OUR_PREFIX) or depth > MAX_WRAPPERS:
            return None
        if (home, name) not in self._known:
            node = home.producers.get(name)
            found = (
                self._unwrapped(home, node, name, depth)
                if node and is_wrapper(node)
                else self._stored(home, name)
            )
            self._known[home, name] = found if found and found.elements else None
        return self._known[home, name]

    def _stored(self, home: Scope, name: str) -> Constant | None:
        tensor = home.initializers.get(name) or home.stored(name)
        if tensor is None or tensor.data_type not in FLOAT_TYPES or min(tensor.dims, default=1) < 1:
            return None
        sources = {(home, name): tensor}
        return Constant(
            (home, name),
            tuple(tensor.dims),
            tensor.data_type,
            (name,),
            sources,
            lambda: self._model.array(tensor),
        )

    def _unwrapped(self, scope: Scope, node: NodeProto, name: str, depth: int) -> Constant | None:
        parts = []
        for operand in data_inputs(node):
            if (part := self(scope, operand, depth + 1)) is None:
                return None
            parts.append(part)
        try:
            apply = self._function(scope, node, list(node.output).index(name))
            dims = apply([np.empty(part.dims, _NO_DATA) for part in parts]).shape
        except (ValueError, IndexError, TypeError, ArithmeticError):  # Malformed, or not known until it runs.
            return None
        sources = {stored: tensor for part in parts for stored, tensor in part.sources.items()}
        wrappers = (*max((part.wrappers for part in parts), key=len), node.op_type)
        if math.prod(dims) > _MOST_GROWTH * sum(math.prod(t.dims) for t in sources.values()):
            return None
        element_type = attribute(node, "to") if node.op_type == "Cast" else parts[0].element_type
        names = tuple(dict.fromkeys([name, *(n for part in parts for n in part.names)]))
        if flow(node) == Flow.COPY and element_type == parts[0].element_type:
            return replace(parts[0], names=names, wrappers=wrappers)

        def load() -> Array:
            values = {id(part): part.load() for part in {id(part): part for part in parts}.values()}
            with np.errstate(over="ignore"):
                result = apply([values[id(part)] for part in parts])
                return result.astype(helper.tensor_dtype_to_np_dtype(element_type), copy=False)

        too_deep = len(wrappers) > MAX_WRAPPERS
        return (
            None if too_deep else Constant((scope, name), dims, element_type, names, sources, load, wrappers)
        )

    def _function(self, scope: Scope, node: NodeProto, output: int) -> Callable[[list[Array]], Array]:
        """What the node does to its data inputs."""

        def ints(name: str, slot: int) -> Any:
            """An attribute of old opsets and an input of new ones. None if it is left out."""
            if not any(node.input[slot : slot + 1]):
                return attribute(node, name)
            if (values := self._facts(scope, node.input[slot]).ints) is None:
                raise ValueError(name)
            return values

        op, axis = node.op_type, attribute(node, "axis", 1 if node.op_type == "Flatten" else 0)
        if op == "Concat":
            return lambda parts: np.concatenate(parts, axis)
        if op == "Split":
            sizes = ints("split", 1)
            return lambda parts: _split(parts[0], sizes, len(node.output), axis)[output]
        if output:
            raise ValueError("it is a mask")
        if op == "Transpose":
            return lambda parts: parts[0].transpose(attribute(node, "perm"))
        if op == "Flatten":
            return lambda parts: parts[0].reshape(math.prod(parts[0].shape[:axis]), -1)
        if op == "Reshape":
            shape = ints("shape", 1)
            return lambda parts: parts[0].reshape([n or parts[0].shape[i] for i, n in enumerate(shape)])
        if op in ("Squeeze", "Unsqueeze"):
            axes = tuple(ints("axes", 1) or ())
            return lambda p: p[0].squeeze(axes or None) if op == "Squeeze" else np.expand_dims(p[0], axes)
        if op == "Slice":
            bounds = [ints(name, slot) for slot, name in enumerate(("starts", "ends", "axes", "steps"), 1)]
            return lambda parts: _slice(parts[0], *bounds)
        return lambda parts: parts[0]


def _split(x: Array, sizes: list[int] | None, count: int, axis: int) -> list[Array]:
    sizes = sizes or [-(-x.shape[axis] // count)] * count
    return np.split(x, np.cumsum(sizes[:-1], dtype=np.int64), axis)


def _slice(
    x: Array, starts: list[int], ends: list[int], axes: list[int] | None, steps: list[int] | None
) -> Array:
    index = [slice(None)] * x.ndim
    for axis, *bounds in zip(
        axes or range(len(starts)), starts, ends, steps or [1] * len(starts), strict=True
    ):
        index[axis] = slice(*bounds)
    return x[tuple(index)]
