"""The values of tensors that no input decides. ONNX Runtime computes them, so they keep their bits."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import onnx
import onnxruntime as ort
from numpy.typing import NDArray
from onnx import NodeProto, TensorProto, helper

from onnxlut.model.facts import Facts
from onnxlut.model.files.weights import Model
from onnxlut.model.protos import attribute, domain_of, is_op, subgraphs
from onnxlut.model.scope import Scope
from onnxlut.runtime import sessions

Array = NDArray[Any]

MOST_ELEMENTS = 1 << 22
_DEEPEST = 48
_NOT_REPEATABLE = ("Random", "Bernoulli", "Multinomial", "Dropout")


def is_foldable(node: NodeProto) -> bool:
    return not (domain_of(node) or node.op_type.startswith(_NOT_REPEATABLE) or any(subgraphs(node)))


def run_node(scope: Scope, node: NodeProto, inputs: Mapping[str, Array]) -> list[Array] | None:
    """A value for each output that has a name, or None if ONNX Runtime cannot give them."""
    names = [name for name in node.output if name]
    options = sessions.quiet_options()
    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    imports = [entry for entry in scope.model.opset_import if domain_of(entry) == domain_of(node) != ""]
    try:
        graph = helper.make_graph([node], "node", [], [onnx.ValueInfoProto(name=name) for name in names])
        for name, value in inputs.items():
            graph.input.append(helper.make_tensor_value_info(name, element_type(value), value.shape))
        imports.append(helper.make_opsetid("", scope.opset))
        model = helper.make_model(graph, ir_version=scope.model.ir_version, opset_imports=imports)
        results = sessions.session(model, threads=1, options=options).run(None, dict(inputs))
    except Exception:  # ONNX Runtime's errors share no base class.
        return None
    return list(results) if all(isinstance(r, np.ndarray) and is_plain(r) for r in results) else None


def element_type(value: Array) -> int:
    return int(helper.np_dtype_to_tensor_dtype(value.dtype))


def type_of(value: Array) -> onnx.TypeProto:
    return helper.make_tensor_type_proto(element_type(value), value.shape)


def is_plain(value: Array) -> bool:
    return value.dtype.kind in "biuf" and value.dtype.isbuiltin == 1


def stored_value(model: Model, scope: Scope, name: str, most: int = MOST_ELEMENTS) -> Array | None:
    """That of an initializer or a Constant of up to `most` elements."""
    home, tensor = scope.home(name), scope.initializer(name)
    node = home.producers.get(name) if home else None
    if node is not None and is_op(node, "Constant"):
        tensor = attribute(node, "value")
        for kind, dtype in ("int", np.int64), ("float", np.float32):
            for field in (f"value_{kind}", f"value_{kind}s"):
                if isinstance(numbers := attribute(node, field), int | float | list):
                    return np.array(numbers, dtype)
    if not isinstance(tensor, TensorProto) or math.prod(tensor.dims) > most:
        return None
    model.fill(whole := TensorProto(), tensor)
    try:
        value = onnx.numpy_helper.to_array(whole)
    except (ValueError, TypeError, KeyError):  # Its data does not fit its shape or its type.
        return None
    return value if is_plain(value) else None


class Constants:
    """Works out a value when it is asked for, from stored tensors and the sizes that inference found."""

    def __init__(self, model: Model, facts: Facts) -> None:
        self._model, self._facts = model, facts
        self._known: dict[tuple[Scope, str], Array | None] = {}

    def value(self, scope: Scope, name: str, depth: int = _DEEPEST) -> Array | None:
        home = scope.home(name)
        if home is None or not depth:
            return None
        if (home, name) not in self._known:
            self._known[home, name] = self._find(home, name, depth)
        return self._known[home, name]

    def _find(self, scope: Scope, name: str, depth: int) -> Array | None:
        node, fact = scope.producers.get(name), self._facts(scope, name)
        if node is None or is_op(node, "Constant"):
            return stored_value(self._model, scope, name)
        if (
            fact.element_type == TensorProto.INT64
            and fact.value is not None
            and (abs(fact.value) < 2**53).all()
        ):
            return fact.value.astype(np.int64)
        if not is_foldable(node):
            return None
        inputs = {}
        for source in filter(None, node.input):
            if (value := self.value(scope, source, depth - 1)) is None:
                return None
            inputs[source] = value
        results = run_node(scope, node, inputs) if _is_small(scope, node, inputs) else None
        return results[[output for output in node.output if output].index(name)] if results else None


def _is_small(scope: Scope, node: NodeProto, inputs: Mapping[str, Array]) -> bool:
    types = {name: type_of(value) for name, value in inputs.items()}
    try:
        return all(map(is_small, infer_node(scope, node, types, inputs).values()))
    except onnx.shape_inference.InferenceError:
        return False


def fixed_shape(kind: onnx.TypeProto) -> tuple[int, ...] | None:
    dims = kind.tensor_type.shape.dim
    fixed = kind.tensor_type.HasField("shape") and all(
        d.HasField("dim_value") and d.dim_value >= 0 for d in dims
    )
    return tuple(dim.dim_value for dim in dims) if fixed else None


def is_small(kind: onnx.TypeProto) -> bool:
    shape = fixed_shape(kind)
    return shape is not None and math.prod(shape) <= MOST_ELEMENTS


def infer_node(
    scope: Scope, node: NodeProto, types: Mapping[str, onnx.TypeProto], values: Mapping[str, Array]
) -> dict[str, onnx.TypeProto]:
    """The type of each output, which is empty where ONNX cannot tell. It raises on shapes that clash."""
    found = {}
    if is_op(node, "Range"):  # Exporters give it vectors of one element, which only ONNX's inference refuses.
        values = {name: value.reshape(()) if value.size == 1 else value for name, value in values.items()}
        types = {**types, **{name: type_of(value) for name, value in values.items()}}
    # Only short vectors decide a shape.
    data = {name: onnx.numpy_helper.from_array(value) for name, value in values.items() if value.size <= 64}
    if not domain_of(node) and all(name in types for name in node.input if name):
        try:
            schema = onnx.defs.get_schema(node.op_type, scope.opset)
            imports = [helper.make_opsetid("", scope.opset)]
            found = onnx.shape_inference.infer_node_outputs(schema, node, dict(types), data, None, imports)
        except (onnx.defs.SchemaError, onnx.checker.ValidationError):
            found = {}
    return {name: found.get(name, onnx.TypeProto()) for name in node.output if name}
