"""Following a value to its consumers: into subgraphs and functions, and out of them again."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from onnx import FunctionProto, NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import producer, scalar, source
from onnxlut.model.flow import Flow, data_inputs, data_outputs
from onnxlut.model.protos import (
    attribute,
    bind,
    function_id,
    input_names,
    is_op,
    is_unbound,
    output_names,
    with_inputs,
)
from onnxlut.model.scope import Scope, Scopes


@dataclass(frozen=True)
class Call:
    """A call of a local function. Its outputs tell it from the others in its scope."""

    scope: Scope
    outputs: tuple[str, ...]
    node: NodeProto = field(compare=False)


@dataclass(frozen=True)
class ValueRef:
    """A value as one scope sees it. `calls` led there, so that a shared function mixes no callers up."""

    scope: Scope
    name: str
    calls: tuple[Call, ...] = ()

    def beside(self, name: str) -> "ValueRef":
        return replace(self, name=name)

    def origin(self, through: Flow = Flow.COPY) -> "ValueRef":
        """What this value is made from by such ops, in a caller if it is a function's argument."""
        name = source(self.scope, self.name, through)[0]
        root = self.scope.root
        if self.calls and self.scope.home(name) is root and name in root.inputs:
            call, position = self.calls[-1], input_names(root.body).index(name)
            if position < len(call.node.input):
                return ValueRef(call.scope, call.node.input[position], self.calls[:-1]).origin(through)
        return self.beside(name)

    def is_constant(self) -> bool:
        origin = self.origin(Flow.LAYOUT | Flow.REPEAT | Flow.ROUND)
        return origin.scope.is_constant(origin.name)

    def scalar(self, facts: Facts) -> float | None:
        origin = self.origin()
        cast = producer(origin.scope, origin.name)
        if cast and is_op(cast, "CastLike") and cast.input:
            origin = origin.beside(cast.input[0]).origin()
        return scalar(origin.scope, origin.name, facts)

    def bound(self, node: NodeProto) -> NodeProto:
        """A node of this scope, with the attributes that the calls give it."""
        if not is_unbound(node):
            return node
        function = self.scope.root.body
        given = list(function.attribute_proto) if isinstance(function, FunctionProto) else []
        if self.calls:
            call = self.calls[-1]
            given += ValueRef(call.scope, "", self.calls[:-1]).bound(call.node).attribute
        return bind(with_inputs(node, node.input), given)


@dataclass(frozen=True)
class Crossing:
    """The same value in another scope. In a loop's input or output it may be sliced, stacked or fed back."""

    ref: ValueRef
    looped: bool = False


def plain_consumers(ref: ValueRef, scopes: Scopes) -> Iterator[NodeProto]:
    """The nodes that compute with the value, as against those that hand it to a body."""
    for node in ref.scope.consumers.get(ref.name, []):
        if not ref.scope.bodies_of(node) and function_id(node) not in scopes.functions:
            yield node


def crossings(ref: ValueRef, scopes: Scopes) -> Iterator[Crossing]:
    yield from _into_subgraphs(ref)
    yield from _into_functions(ref, scopes)
    if ref.name in ref.scope.outputs:
        for position, name in enumerate(output_names(ref.scope.body)):
            yield from _out(ref, position, scopes) if name == ref.name else ()


def _into_subgraphs(ref: ValueRef) -> Iterator[Crossing]:
    for child in ref.scope.children:
        assert child.owner
        if ref.name in child.captured:
            yield Crossing(replace(ref, scope=child))
        # Counted from the end, since a Scan of opset 8 has a first input that its body lacks.
        for given, name in zip(child.owner.input[::-1], input_names(child.body)[::-1], strict=False):
            if given == ref.name:
                yield Crossing(ValueRef(child, name, ref.calls), looped=True)


def _into_functions(ref: ValueRef, scopes: Scopes) -> Iterator[Crossing]:
    for node in ref.scope.consumers.get(ref.name, []):
        if function := scopes.functions.get(function_id(node)):
            calls = (*ref.calls, Call(ref.scope, tuple(node.output), node))
            for given, name in zip(node.input, input_names(function.body), strict=False):
                if given == ref.name:
                    yield Crossing(ValueRef(function, name, calls))


def _out(ref: ValueRef, position: int, scopes: Scopes) -> Iterator[Crossing]:
    scope = ref.scope
    if isinstance(scope.body, FunctionProto):
        known = [(call.scope, call.node) for call in ref.calls[-1:]]
        for caller, node in known or scopes.calls.get(function_id(scope.body), []):
            for name in filter(None, node.output[position : position + 1]):
                yield Crossing(ValueRef(caller, name, ref.calls[:-1]))
    elif scope.parent and scope.owner:
        looped, extra = not is_op(scope.owner, "If"), int(is_op(scope.owner, "Loop"))
        # A Loop's body takes a counter before its state, and gives a condition that the node does not.
        for name in filter(None, scope.owner.output[max(position - extra, 0) : position - extra + 1]):
            yield Crossing(ValueRef(scope.parent, name, ref.calls), looped)
        scanned = attribute(scope.owner, "num_scan_inputs", 0)
        states = input_names(scope.body)[: -scanned or None]
        for name in states[position + extra : position + extra + 1]:
            yield Crossing(ref.beside(name), looped)


class Use(NamedTuple):
    scope: Scope
    node: NodeProto
    slot: int


def follow(
    scopes: Scopes,
    scope: Scope,
    name: str,
    passes: Callable[[NodeProto], object] = lambda node: False,
    most: int = 256,
) -> Iterator[Use]:
    """The uses of a value, nearest first, and those of what it gives through the nodes that `passes`.

    Calls and control flow are not uses. It stops after `most` values.
    """
    queue = deque([ValueRef(scope, name)])
    seen = set(queue)
    for _ in range(most):
        if not queue:
            return
        ref = queue.popleft()
        onward = [crossing.ref for crossing in crossings(ref, scopes)]
        for node in plain_consumers(ref, scopes):
            yield from (
                Use(ref.scope, node, slot) for slot, read in enumerate(node.input) if read == ref.name
            )
            if passes(node) and ref.name in data_inputs(node):
                onward += map(ref.beside, data_outputs(node))
        queue.extend(value for value in dict.fromkeys(onward) if value not in seen)
        seen.update(onward)
