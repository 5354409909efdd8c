"""What each channel of a tensor is, in terms of the same token's channels in an earlier tensor.

The nodes are run on descriptions of their elements, so every spelling of one computation reads the same.
Nothing is followed that could mix sequences or tokens.
"""

import math
from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from itertools import permutations, product

import numpy as np
from onnx import NodeProto, TensorProto

from onnxlut.analysis.fact import Array
from onnxlut.analysis.facts import Facts
from onnxlut.analysis.layouts import MALFORMED, rearrange
from onnxlut.analysis.sizes import Dims
from onnxlut.model.flow import Flow, flow
from onnxlut.model.protos import attribute, is_op
from onnxlut.model.scope import Scope

# `sign * source[channel] * table[column]`. A sign of 0 is no term, and a table of 0 no factor.
TERM = np.dtype([("sign", "i4"), ("channel", "i4"), ("table", "i4"), ("column", "i4")])
ELEMENT = np.dtype([("first", TERM), ("second", TERM)])

_MOST_CHANNELS = 1 << 18
_DEEPEST = 32


@dataclass(frozen=True)
class Value:
    """A tensor, and which of its axes count the sequences and the tokens."""

    name: str
    batch: int
    token: int

    @property
    def axes(self) -> tuple[int, int]:
        return self.batch, self.token


@dataclass(frozen=True, eq=False)
class Channels:
    """`elements` has the tensor's shape, for one token of one sequence."""

    source: Value
    elements: Array
    passed: tuple[Value, ...] = ()  # The values on the way from the source, without it.

    @property
    def is_moved(self) -> bool:
        """Whether no arithmetic but negation has touched it."""
        return not self.elements["first"]["table"].any()


class Reader:
    """`tables` holds the factors that were met, each with the axes and the width of its product.

    They count from 1.
    """

    def __init__(self, scope: Scope, facts: Facts, taken: Container[int]) -> None:
        self._scope, self._facts, self._taken = scope, facts, taken
        self._known: dict[Value, Channels | None] = {}
        self.tables: list[tuple[Value, int]] = []

    def shape(self, value: Value) -> tuple[int, ...] | None:
        """That of one token of one sequence, if it is known and the tensor is float32."""
        fact = self._facts(self._scope, value.name)
        sizes = [1 if axis in value.axes else fact.size(axis) or 0 for axis in range(fact.rank or 0)]
        fits = max(value.axes) < len(sizes) and 0 < math.prod(sizes) <= _MOST_CHANNELS
        return tuple(sizes) if fits and fact.element_type == TensorProto.FLOAT else None

    def as_source(self, value: Value) -> Channels | None:
        if (shape := self.shape(value)) is None:
            return None
        elements = np.zeros(shape, ELEMENT)
        elements["first"]["sign"], elements["first"]["channel"] = 1, np.arange(elements.size).reshape(shape)
        return Channels(value, elements)

    def read(self, value: Value, depth: int = _DEEPEST) -> Channels | None:
        """In terms of the earliest tensor that it can be followed to."""
        if value not in self._known:
            node, shape, found = self._scope.producers.get(value.name), self.shape(value), None
            if node and shape and depth and id(node) not in self._taken:
                try:
                    found = self._through(node, value, shape, depth - 1)
                except MALFORMED:
                    found = None
            if found and found.elements.shape == shape:
                self._known[value] = replace(found, passed=tuple(dict.fromkeys((*found.passed, value))))
            else:
                self._known[value] = self.as_source(value)
        return self._known[value]

    def _through(self, node: NodeProto, value: Value, shape: tuple[int, ...], depth: int) -> Channels | None:
        if is_op(node, "Add", "Sub"):
            return self._sum(node, value, depth)
        if is_op(node, "Concat"):
            return self._joined(node, value, len(shape), depth)
        before = self._input(node, value, len(shape))
        if before is None or (found := self.read(before, depth)) is None:
            return None
        if is_op(node, "Neg"):
            return replace(found, elements=_negated(found.elements))
        if flow(node) & (Flow.COPY | Flow.RESHAPE):
            return replace(found, elements=found.elements.reshape(shape))
        settings = [self._facts.value(self._scope, name) for name in node.input[1:]]
        if any(name and given is None for name, given in zip(node.input[1:], settings, strict=True)):
            return None
        results = rearrange(node, [found.elements, *settings])
        return replace(found, elements=results[list(node.output).index(value.name)])

    def _input(self, node: NodeProto, value: Value, rank: int) -> Value | None:
        """The one data input of a node that keeps each token's values to that token."""
        x = node.input[0]
        before = self._facts(self._scope, x).dims or ()
        if is_op(node, "Neg", "Identity", "Cast"):
            return replace(value, name=x)
        if is_op(node, "Transpose"):
            perm = attribute(node, "perm") or range(rank)[::-1]
            return Value(x, perm[value.batch], perm[value.token])
        if flow(node) == Flow.RESHAPE:
            return _before_reshape(x, before, value, self._facts(self._scope, value.name).dims or ())
        if is_op(node, "Gather"):
            axis, added = attribute(node, "axis", 0) % len(before), rank - len(before)
            picks = any(axis <= kept <= axis + added for kept in value.axes)
            return None if picks else Value(x, *(kept - added * (kept >= axis) for kept in value.axes))
        cut = {axis % rank for axis in self._cut_axes(node) or value.axes}
        return None if cut & {*value.axes} else replace(value, name=x)

    def _cut_axes(self, node: NodeProto) -> list[int] | None:
        if is_op(node, "Split"):
            return [attribute(node, "axis", 0)]
        if is_op(node, "Slice"):
            return self._facts(self._scope, node.input[3]).ints if node.input[3:] else attribute(node, "axes")
        return None

    def _joined(self, node: NodeProto, value: Value, rank: int, depth: int) -> Channels | None:
        if attribute(node, "axis") % rank in value.axes:
            return None
        parts = [found for name in node.input if (found := self.read(replace(value, name=name), depth))]
        if len(parts) < len(node.input) or len({part.source for part in parts}) != 1:
            return None
        elements = rearrange(node, [part.elements for part in parts])[0]
        return Channels(parts[0].source, elements, sum((part.passed for part in parts), ()))

    def _sum(self, node: NodeProto, value: Value, depth: int) -> Channels | None:
        sides = [list(self._products(replace(value, name=name), depth)) for name in node.input]
        for left, right in product(*sides):
            if left.source == right.source and left.elements.shape == right.elements.shape:
                elements = left.elements.copy()
                elements["second"] = (right.elements if is_op(node, "Add") else _negated(right.elements))[
                    "first"
                ]
                return Channels(left.source, elements, left.passed + right.passed)
        return None

    def _products(self, value: Value, depth: int) -> Iterator[Channels]:
        """Each way to read a Mul as channels times a table that all heads share."""
        node, shape = self._scope.producer(value.name, "Mul"), self.shape(value)
        if node is None or shape is None or len(shape) != 4 or value.axes not in ((0, 1), (0, 2)):
            return
        for data, table in permutations(node.input, 2):
            found = (
                self.read(replace(value, name=data), depth) if self._is_table(table, data, value) else None
            )
            if found and found.is_moved and found.elements.shape == shape:
                self.tables.append((replace(value, name=table), shape[3]))
                elements = found.elements.copy()
                elements["first"]["table"], elements["first"]["column"] = (
                    len(self.tables),
                    np.arange(shape[3]),
                )
                yield Channels(found.source, elements, (*found.passed, value))

    def _is_table(self, table: str, data: str, value: Value) -> bool:
        theirs, ours = self._facts(self._scope, table).dims, self._facts(self._scope, data).dims
        if theirs is None or ours is None or len(theirs) > len(ours) or len(ours) != 4:
            return False
        theirs = (1,) * (4 - len(theirs)) + theirs
        return theirs[3 - value.token] == 1 and not widens(theirs, ours)


def widens(other: Dims, dims: Dims) -> bool:
    """Whether broadcasting with `other` may stretch an axis that is fixed at 1, or add one."""
    return len(other) > len(dims) or any(a == 1 != b for a, b in zip(dims[::-1], other[::-1], strict=False))


def _negated(elements: Array) -> Array:
    result = elements.copy()
    result["first"]["sign"] *= -1
    result["second"]["sign"] *= -1
    return result


def _before_reshape(x: str, before: Dims, value: Value, after: Dims) -> Value | None:
    """A Reshape keeps two axes if they have their sizes, and as many elements before each."""

    def outline(dims: Dims, axes: tuple[int, int]) -> object:
        sizes = [1 if axis in axes else size for axis, size in enumerate(dims)]
        numbers = [size for size in sizes if isinstance(size, int)]
        places = [(dims[axis], math.prod(numbers[:axis])) for axis in axes]
        return len(numbers) == len(dims) and (places, axes[0] < axes[1], math.prod(numbers))

    wanted, options = outline(after, value.axes), list(permutations(range(len(before)), 2))
    options.sort(key=lambda axes: axes != value.axes)
    return next((Value(x, *axes) for axes in options if wanted and outline(before, axes) == wanted), None)
