"""The one shape analysis: the type, shape and constant value of each tensor, in every scope.

Every size here is proved from the model's inputs. One that the file only records may be out of date, so a
record gives no more than a type or a rank that nothing else does. `Facts.recorded` has the rest.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import onnx
from onnx import FunctionProto, GraphProto, NodeProto, TensorProto

from onnxlut.analysis import control_flow
from onnxlut.analysis.evaluation import Operation, evaluate, is_foldable, is_plain
from onnxlut.analysis.fact import MOST_ENTRIES, Array, Fact, any_sizes, common, declared
from onnxlut.analysis.inference import Inferred, infer
from onnxlut.analysis.shapes import keeps_type
from onnxlut.analysis.sizes import fresh, is_name, unnamed
from onnxlut.errors import InputError
from onnxlut.model.files.weights import Model
from onnxlut.model.marks import read_mark
from onnxlut.model.protos import (
    FLOAT_TYPES,
    bound_function,
    function_id,
    input_names,
    is_op,
    output_names,
)
from onnxlut.model.scope import Scope, Scopes

# The limits on a constant that is worked out, on all such constants, and on the nodes behind one.
MOST_ELEMENTS = 1 << 22
_MOST_BYTES = 1 << 30
_DEEPEST = 48
_NEIGHBOURS_SEARCHED = 200
# Their input bounds the size of their result.
_SELECTING = ("NonZero", "Compress", "Unique")
_NOTHING = Fact()


class Facts:
    """Call it with a scope and a name. Each function or main graph is analysed on first use.

    `weights` holds the large tensors. With `measure`, an op that ONNX does not know is run for its shape.
    """

    def __init__(self, scopes: Scopes, weights: Model | None = None, measure: bool = False) -> None:
        self.scopes, self._weights, self._measure = scopes, weights, measure
        self._known: dict[Scope, dict[str, Fact]] = {}
        self._records: dict[Scope, dict[str, onnx.ValueInfoProto]] = {}
        self._values: dict[Scope, dict[str, Array | None]] = {}
        self._calls: dict[tuple[Operation, str, tuple[Fact, ...]], list[Fact]] = {}
        self._disputed: dict[Scope, list[NodeProto]] = {}
        self._bytes = 0

    def __call__(self, scope: Scope, name: str) -> Fact:
        home = scope.home(name)
        if home is None:
            return _NOTHING
        if home not in self._known:
            self.analyse(home.root, self._arguments(home.root))
        return self._known[home].get(name, _NOTHING)

    def inputs(self, scope: Scope, node: NodeProto) -> tuple[Fact, ...]:
        return tuple(self(scope, name) for name in node.input)

    def inferred(self, scope: Scope, node: NodeProto) -> Inferred:
        return infer(Operation.of(scope, node), self.inputs(scope, node), self._measure)

    def disputed(self) -> list[tuple[Scope, NodeProto]]:
        """The nodes for which ONNX's inference gives a size that the kernel does not."""
        for scope in self.scopes:
            if scope not in self._known:
                self.analyse(scope.root, self._arguments(scope.root))
        return [(scope, node) for scope in self.scopes for node in self._disputed.get(scope, [])]

    def recorded(self, scope: Scope, name: str) -> Fact:
        """What the file says of a value of this scope."""
        if scope not in self._records:
            body = scope.body
            ports = (*body.output, *body.input) if isinstance(body, GraphProto) else ()
            self._records[scope] = {i.name: i for i in (*body.value_info, *ports) if i.type.ListFields()}
        return declared(self._records[scope][name]) if name in self._records[scope] else _NOTHING

    def value(self, scope: Scope, name: str, depth: int = _DEEPEST) -> Array | None:
        """That of a constant of up to `MOST_ELEMENTS`, worked out when it is first asked for."""
        fact, home = self(scope, name), scope.home(name)
        if home is None or not (fact.constant and fact.has_at_most(MOST_ELEMENTS) and depth):
            return None
        if name not in (values := self._values[home]):
            if fact.entries is not None:
                values[name] = fact.value
            elif tensor := home.stored(name):
                values[name] = self._stored_value(tensor)
            else:
                self._evaluate(home, home.producers[name], depth)
        return value if (value := values.get(name)) is not None and is_plain(value) else None

    def float_type(self, scope: Scope, name: str) -> int | None:
        """The element type of a floating-point tensor, from its neighbours if need be."""
        queue, seen = [name], {name}
        for current in queue:
            element_type = self(scope, current).element_type
            if element_type in FLOAT_TYPES:
                return element_type
            if element_type is not None or len(seen) > _NEIGHBOURS_SEARCHED:
                continue
            for node in filter(None, [scope.producers.get(current), *scope.consumers.get(current, [])]):
                if keeps_type(node) and node.output:
                    neighbours = [n for n in (*node.input, node.output[0]) if n and n not in seen]
                    seen.update(neighbours)
                    queue += neighbours
        return self._only_float_type

    @cached_property
    def _only_float_type(self) -> int | None:
        found = {self(scope, name).element_type for scope in self.scopes for name in scope.defined}
        floats = found.intersection(FLOAT_TYPES)
        return floats.pop() if len(floats) == 1 else None

    def _arguments(self, root: Scope) -> list[Fact]:
        """What holds for a function's inputs at every call, or for the model's own."""
        names = input_names(root.body)
        if isinstance(root.body, FunctionProto):
            calls = [self.inputs(*call) for call in self.scopes.calls.get(function_id(root.body), [])]
            return [common([facts[i] for facts in calls if i < len(facts)]) for i in range(len(names))]
        return [_of_input(name, self.recorded(root, name)) for name in names]

    def analyse(self, scope: Scope, arguments: Sequence[Fact]) -> list[Fact]:
        """The facts about a body's outputs, given those about its inputs."""
        self._known[scope], self._values[scope], self._disputed[scope] = {}, {}, []
        names = input_names(scope.body)
        for name, fact in zip(names, [*arguments, *[_NOTHING] * len(names)], strict=False):
            self._note(scope, name, common([fact]))
        for name, tensor in scope.initializers.items():
            if scope.initializer(name) is not None:
                self._known[scope][name] = self._of_stored(tensor)
            elif not self._known[scope][name].element_type:
                self._known[scope][name] = Fact(tensor.data_type, tuple(tensor.dims))
        for node in scope.nodes:
            for name, fact in zip(node.output, self._step(scope, node), strict=False):
                self._note(scope, name, fact, node)
        return [self(scope, name) for name in output_names(scope.body)]

    def _note(self, scope: Scope, name: str, fact: Fact, node: NodeProto | None = None) -> None:
        if fact.element_type is None or fact.dims is None or None in fact.dims:
            record = self.recorded(scope, name)
            dims = record.dims and (None,) * len(record.dims) if fact.dims is None else fact.dims
            # What a rewrite records about its own nodes was proved, by `keep_proved_sizes` or later.
            if dims and len(dims) == record.rank and node and read_mark(node):
                dims = tuple(record.size(axis) if size is None else size for axis, size in enumerate(dims))
            fact = replace(
                fact,
                element_type=fact.element_type or record.element_type,
                dims=dims and tuple(fresh() if size is None else size for size in dims),
                container=fact.container or any_sizes(record.container),
            )
        self._known[scope][name] = fact

    def _step(self, scope: Scope, node: NodeProto) -> Sequence[Fact]:
        if is_op(node, "Constant") and node.output and (tensor := scope.stored(node.output[0])):
            return [self._of_stored(tensor)]
        inputs = self.inputs(scope, node)
        if bodies := scope.bodies_of(node):
            return control_flow.outputs(node, bodies, inputs, self.analyse)
        if function := self.scopes.functions.get(function_id(node)):
            return self._call(scope, node, function, inputs)
        inferred = infer(Operation.of(scope, node), inputs, self._measure)
        outputs = inferred.outputs
        self._disputed[scope] += [node] * inferred.disputed
        given = (fact.constant or not name for name, fact in zip(node.input, inputs, strict=True))
        if not all(given) or all(fact.constant for fact in outputs) or not is_foldable(node):
            return outputs
        if is_op(node, *_SELECTING) or all(fact.has_at_most(MOST_ENTRIES) for fact in outputs):
            values = self._evaluate(scope, node, _DEEPEST)
            return [fact if y is None else Fact.of(y) for fact, y in zip(outputs, values, strict=True)]
        return [replace(fact, constant=True) for fact in outputs]

    def _call(self, scope: Scope, node: NodeProto, function: Scope, inputs: tuple[Fact, ...]) -> list[Fact]:
        """A copy is analysed for this call. Only the caller's own symbols come out of it."""
        assert isinstance(function.body, FunctionProto)
        key = Operation.of(scope, node), node.overload, inputs
        if key not in self._calls:
            copy = Scope(bound_function(function.body, node), scope.model)
            symbols = {size for fact in inputs for size in fact.dims or ()}
            self._calls[key] = [
                replace(
                    y,
                    dims=y.dims and tuple(n if isinstance(n, int) or n in symbols else None for n in y.dims),
                )
                for y in (common([fact]) for fact in self.analyse(copy, inputs))
            ]
        return self._calls[key]

    def _evaluate(self, scope: Scope, node: NodeProto, depth: int) -> list[Array | None]:
        inputs = [self.value(scope, name, depth - 1) for name in node.input]
        known = all(value is not None or not name for name, value in zip(node.input, inputs, strict=True))
        results = evaluate(Operation.of(scope, node), inputs) if known and self._bytes < _MOST_BYTES else None
        results = results or [None] * len(node.output)
        self._bytes += sum(result.nbytes for result in results if result is not None)
        self._values[scope].update(zip(node.output, results, strict=True))
        return results

    def _of_stored(self, tensor: TensorProto) -> Fact:
        value = self._stored_value(tensor) if math.prod(tensor.dims) <= MOST_ENTRIES else None
        return Fact(tensor.data_type, tuple(tensor.dims), constant=True) if value is None else Fact.of(value)

    def _stored_value(self, tensor: TensorProto) -> Array | None:
        try:
            return (self._weights or Model(self.scopes.model)).array(tensor)
        except (InputError, LookupError, TypeError):  # Its data is not at hand, or does not fit its shape.
            return None


def _of_input(name: str, record: Fact) -> Fact:
    """The model's inputs are its contract, so their sizes count as proved, and one name is one size."""
    sizes = (
        size if isinstance(size, int) or is_name(size) else unnamed(size or (name, axis))
        for axis, size in enumerate(record.dims or ())
    )
    return replace(record, dims=record.dims and tuple(sizes))
