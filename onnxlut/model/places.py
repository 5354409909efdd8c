"""Following a value to what reads it: into subgraphs and functions, and out of them again."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from onnx import AttributeProto, FunctionProto, NodeProto

from onnxlut.model.facts import Facts
from onnxlut.model.flow import Flow
from onnxlut.model.matching import producer, scalar, source
from onnxlut.model.protos import function_id, input_names, is_op, output_names
from onnxlut.model.scope import Scope


@dataclass(frozen=True)
class Call:
    """A call of a local function. Its outputs tell it from the others in its scope."""

    scope: Scope
    outputs: tuple[str, ...]
    node: NodeProto = field(compare=False)


@dataclass(frozen=True)
class Place:
    """A value as one scope sees it. `calls` led there, so that a shared function mixes no callers up."""

    scope: Scope
    name: str
    calls: tuple[Call, ...] = ()

    def beside(self, name: str) -> "Place":
        return replace(self, name=name)

    def origin(self, through: Flow = Flow.COPY) -> "Place":
        """What this value is made from by such ops, in a caller if it is a function's argument."""
        name = source(self.scope, self.name, through)[0]
        root = self.scope.root
        if self.calls and self.scope.home(name) is root and name in root.inputs:
            call, position = self.calls[-1], input_names(root.body).index(name)
            if position < len(call.node.input):
                return Place(call.scope, call.node.input[position], self.calls[:-1]).origin(through)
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
        if not any(entry.ref_attr_name for entry in node.attribute):
            return node
        copy = NodeProto(op_type=node.op_type, domain=node.domain, input=node.input, output=node.output)
        for entry in node.attribute:
            if given := self._attribute(entry.ref_attr_name) if entry.ref_attr_name else entry:
                copy.attribute.append(given)
                copy.attribute[-1].name = entry.name
        return copy

    def _attribute(self, name: str) -> AttributeProto | None:
        function = self.scope.root.body
        given = list(function.attribute_proto) if isinstance(function, FunctionProto) else []
        if self.calls:
            call = self.calls[-1]
            given += Place(call.scope, "", self.calls[:-1]).bound(call.node).attribute
        return {entry.name: entry for entry in given}.get(name)


@dataclass(frozen=True)
class Crossing:
    """The same value in another scope. In a loop's input or output it may be sliced, stacked or fed back."""

    place: Place
    looped: bool = False


def plain_consumers(place: Place, facts: Facts) -> Iterator[NodeProto]:
    """The nodes that compute with the value, as against those that hand it to a body."""
    owners = {id(child.owner) for child in place.scope.children}
    for node in place.scope.consumers.get(place.name, []):
        if id(node) not in owners and function_id(node) not in facts.scopes.functions:
            yield node


def crossings(place: Place, facts: Facts) -> Iterator[Crossing]:
    yield from _into_subgraphs(place)
    yield from _into_functions(place, facts)
    if place.name in place.scope.outputs:
        for position, name in enumerate(output_names(place.scope.body)):
            yield from _out(place, position, facts) if name == place.name else ()


def _into_subgraphs(place: Place) -> Iterator[Crossing]:
    for child in place.scope.children:
        assert child.owner
        if place.name in child.captured:
            yield Crossing(replace(place, scope=child))
        # Counted from the end, since a Scan of opset 8 has a first input that its body lacks.
        for given, name in zip(child.owner.input[::-1], input_names(child.body)[::-1], strict=False):
            if given == place.name:
                yield Crossing(Place(child, name, place.calls), looped=True)


def _into_functions(place: Place, facts: Facts) -> Iterator[Crossing]:
    for node in place.scope.consumers.get(place.name, []):
        if function := facts.scopes.functions.get(function_id(node)):
            calls = (*place.calls, Call(place.scope, tuple(node.output), node))
            for given, name in zip(node.input, input_names(function.body), strict=False):
                if given == place.name:
                    yield Crossing(Place(function, name, calls))


def _out(place: Place, position: int, facts: Facts) -> Iterator[Crossing]:
    scope = place.scope
    if isinstance(scope.body, FunctionProto):
        known = [(call.scope, call.node) for call in place.calls[-1:]]
        for caller, node in known or facts.calls.get(function_id(scope.body), []):
            for name in filter(None, node.output[position : position + 1]):
                yield Crossing(Place(caller, name, place.calls[:-1]))
    elif scope.parent and scope.owner:
        looped, extra = not is_op(scope.owner, "If"), int(is_op(scope.owner, "Loop"))
        # A Loop's body takes a counter before its state, and gives a condition that the node does not.
        for name in filter(None, scope.owner.output[max(position - extra, 0) : position - extra + 1]):
            yield Crossing(Place(scope.parent, name, place.calls), looped)
        scanned = next((entry.i for entry in scope.owner.attribute if entry.name == "num_scan_inputs"), 0)
        states = input_names(scope.body)[: -scanned or None]
        for name in states[position + extra : position + extra + 1]:
            yield Crossing(place.beside(name), looped)
