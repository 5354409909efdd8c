"""The type, shape and constant value of each tensor, in every scope."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import onnx
from onnx import FunctionProto, GraphProto, NodeProto, TensorProto, ValueInfoProto

from onnxlut.model.propagation import MAX_VALUE_SIZE, Fact, derive, keeps_type
from onnxlut.model.protos import (
    FLOAT_TYPES,
    MICROSOFT,
    OUR_DOMAIN,
    FunctionId,
    attribute,
    domain_of,
    function_id,
    is_op,
    nested_bodies,
)
from onnxlut.model.scope import Scope, Scopes

_NOTHING = Fact()
_NEIGHBOURS_SEARCHED = 200


class Facts:
    """Call it with a scope and a name. Each function or main graph is analysed on first use."""

    def __init__(self, scopes: Scopes) -> None:
        self.scopes = scopes
        self._known: dict[Scope, dict[str, Fact]] = {}

    def __call__(self, scope: Scope, name: str) -> Fact:
        home = scope.home(name)
        if home is None:
            return _NOTHING
        if home not in self._known:
            self.analyse(home.root, self._arguments(home.root))
        return self._known[home].get(name, _NOTHING)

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

    @cached_property
    def calls(self) -> dict[FunctionId, list[tuple[Scope, NodeProto]]]:
        calls = defaultdict(list)
        for scope in self.scopes:
            for node in scope.nodes:
                if function_id(node) in self.scopes.functions:
                    calls[function_id(node)].append((scope, node))
        return calls

    def _arguments(self, root: Scope) -> list[Fact]:
        """What holds for a function's inputs at every call."""
        if not isinstance(root.body, FunctionProto):
            return []
        calls = self.calls.get(function_id(root.body), [])
        return [
            _common([self(scope, node.input[i]) for scope, node in calls if i < len(node.input)])
            for i in range(len(root.body.input))
        ]

    def analyse(self, root: Scope, arguments: Sequence[Fact]) -> None:
        graph = self._infer(root, arguments)
        for scope, inferred in zip(root.walk(), nested_bodies(graph), strict=True):
            assert isinstance(inferred, GraphProto)
            known = self._known[scope] = {}
            for info in (*inferred.value_info, *inferred.output, *inferred.input):
                if (fact := declared(info)).element_type or info.name not in known:
                    known[info.name] = fact
            if scope is root and isinstance(root.body, FunctionProto):
                known.update(zip(root.body.input, arguments, strict=False))
            for name, tensor in scope.initializers.items():
                if scope.initializer(name) is not None or name not in known:
                    known[name] = _stored(tensor)
            for node in scope.nodes:
                self._step(scope, node, known)

    def _step(self, scope: Scope, node: NodeProto, known: dict[str, Fact]) -> None:
        if not node.output or domain_of(node) not in ("", MICROSOFT, OUR_DOMAIN):
            return
        output = node.output[0]
        if is_op(node, "Constant"):
            known[output] = _constant(node) or known.get(output, _NOTHING)
        elif node.input:
            inputs = [self(scope, name) for name in node.input]
            known[output] = derive(node, inputs, known.get(output, _NOTHING))
            if node.op_type == "Split":
                known.update({name: derive(node, inputs, known.get(name, _NOTHING)) for name in node.output})
            elif node.op_type.endswith("EmbedLayerNormalization") and len(node.output) > 1:
                known[node.output[1]] = Fact(TensorProto.INT32, (None,))

    def _infer(self, root: Scope, arguments: Sequence[Fact]) -> GraphProto:
        model = self.scopes.model
        if isinstance(function := root.body, FunctionProto):
            inputs = [value_info(name, fact) for name, fact in zip(function.input, arguments, strict=False)]
            graph = GraphProto(node=function.node, input=inputs, value_info=function.value_info)
            imports = {entry.domain: entry for entry in (*model.opset_import, *function.opset_import)}
            model = onnx.ModelProto(
                ir_version=model.ir_version,
                graph=graph,
                opset_import=imports.values(),
                functions=self._callees(root),
            )
        try:
            return onnx.shape_inference.infer_shapes(model).graph
        except (onnx.shape_inference.InferenceError, onnx.checker.ValidationError, ValueError, RuntimeError):
            return model.graph

    def _callees(self, root: Scope) -> list[FunctionProto]:
        functions = self.scopes.functions
        queue, found = [root], {}
        for caller in queue:
            for identity in (function_id(node) for scope in caller.walk() for node in scope.nodes):
                if identity in functions and identity not in found:
                    found[identity] = functions[identity].body
                    queue.append(functions[identity])
        return [body for body in found.values() if isinstance(body, FunctionProto)]


def value_info(name: str, fact: Fact) -> ValueInfoProto:
    if fact.element_type is None:
        return ValueInfoProto(name=name)
    return onnx.helper.make_tensor_value_info(name, fact.element_type, fact.dims)


def declared(info: ValueInfoProto) -> Fact:
    tensor = info.type.tensor_type
    dims = tuple(map(_dimension, tensor.shape.dim)) if tensor.HasField("shape") else None
    return Fact(tensor.elem_type or None, dims)


def _dimension(dim: onnx.TensorShapeProto.Dimension) -> int | str | None:
    if dim.HasField("dim_value") and dim.dim_value >= 0:
        return int(dim.dim_value)
    name = str(dim.dim_param)
    return None if not name or name.startswith("unk__") else name


def _stored(tensor: TensorProto) -> Fact:
    value = None
    if tensor.data_location != TensorProto.EXTERNAL and math.prod(tensor.dims) <= MAX_VALUE_SIZE:
        try:
            value = onnx.numpy_helper.to_array(tensor).astype(np.float64)
        except (ValueError, TypeError, KeyError):  # Strings, or data that does not fit its shape.
            value = None
    return Fact(tensor.data_type, tuple(tensor.dims), value)


def _constant(node: NodeProto) -> Fact | None:
    if isinstance(tensor := attribute(node, "value"), TensorProto):
        return _stored(tensor)
    for kind, element_type in (("int", TensorProto.INT64), ("float", TensorProto.FLOAT)):
        for name in (f"value_{kind}", f"value_{kind}s"):
            if isinstance(numbers := attribute(node, name), int | float | list):
                value = np.array(numbers, np.float64)
                return Fact(element_type, value.shape, value if value.size <= MAX_VALUE_SIZE else None)
    return None


def _common(facts: Sequence[Fact]) -> Fact:
    if not facts:
        return _NOTHING
    first = facts[0]
    dims = None
    if all(fact.rank == first.rank for fact in facts) and first.dims is not None:
        columns = zip(*(fact.dims or () for fact in facts), strict=True)
        dims = tuple(sizes[0] if len(set(sizes)) == 1 else None for sizes in columns)
    same_type = all(fact.element_type == first.element_type for fact in facts)
    same_value = first.value is not None and all(
        fact.value is not None and np.array_equal(fact.value, first.value) for fact in facts
    )
    return Fact(first.element_type if same_type else None, dims, first.value if same_value else None)
