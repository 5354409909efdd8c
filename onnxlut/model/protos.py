"""Small readers for ONNX's protobuf messages."""

from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Any

import onnx
from onnx import AttributeProto, FunctionProto, GraphProto, ModelProto, NodeProto, TensorProto

Body = GraphProto | FunctionProto
FunctionId = tuple[str, str, str]

MICROSOFT = "com.microsoft"
OUR_DOMAIN = "ai.onnxlut"
FLOAT_TYPES = (TensorProto.FLOAT, TensorProto.FLOAT16, TensorProto.BFLOAT16, TensorProto.DOUBLE)


def domain_of(item: NodeProto | onnx.OperatorSetIdProto) -> str:
    return "" if item.domain == "ai.onnx" else str(item.domain)


def op_name(node: NodeProto) -> str:
    """`MatMul`, or `com.microsoft.Attention`."""
    return f"{domain_of(node)}.{node.op_type}".lstrip(".")


def is_op(node: NodeProto, *op_types: str, domain: str = "") -> bool:
    return node.op_type in op_types and domain_of(node) == domain


def function_id(item: FunctionProto | NodeProto) -> FunctionId:
    """What a function is called by, or what a node would call."""
    return item.domain, item.name if isinstance(item, FunctionProto) else item.op_type, item.overload


def opset_of(owner: ModelProto | FunctionProto, domain: str = "") -> int | None:
    return max((entry.version for entry in owner.opset_import if domain_of(entry) == domain), default=None)


def attribute(node: NodeProto, name: str, default: Any = None) -> Any:
    """An attribute's value. One that is unbound, or of another type than `default`, counts as absent."""
    for entry in node.attribute:
        if entry.name == name and not entry.ref_attr_name:
            value = onnx.helper.get_attribute_value(entry)
            return value if default is None or type(value) is type(default) else default
    return default


def attributes(node: NodeProto) -> dict[str, Any]:
    """Every attribute that is bound, with strings as text."""
    values = {entry.name: attribute(node, entry.name) for entry in node.attribute if not entry.ref_attr_name}
    return {k: v.decode(errors="replace") if isinstance(v, bytes) else v for k, v in values.items()}


def is_unbound(node: NodeProto) -> bool:
    """Whether an attribute's value comes from the call of a function."""
    return any(entry.ref_attr_name for entry in node.attribute)


def with_inputs(node: NodeProto, inputs: Iterable[str]) -> NodeProto:
    """A copy that keeps the node's name and notes."""
    copy = NodeProto.FromString(node.SerializeToString())
    copy.input[:] = inputs
    return copy


def matches(pattern: str, names: Iterable[str]) -> bool:
    """Whether a user's glob fits one of `names`. A name that holds glob characters still matches itself."""
    return any(name == pattern or fnmatchcase(name, pattern) for name in names)


def optional(names: Iterable[str], count: int) -> list[str]:
    """Exactly `count` input or output names, with "" for those left out."""
    return [*names, *[""] * count][:count]


def subgraphs(node: NodeProto) -> Iterator[tuple[str, GraphProto]]:
    for entry in node.attribute:
        if entry.type == AttributeProto.GRAPH and entry.HasField("g"):
            yield entry.name, entry.g
        elif entry.type == AttributeProto.GRAPHS:
            yield from ((f"{entry.name}[{i}]", graph) for i, graph in enumerate(entry.graphs))


def nested_bodies(body: Body) -> Iterator[Body]:
    """A body, then every graph inside it."""
    yield body
    for node in body.node:
        for _, graph in subgraphs(node):
            yield from nested_bodies(graph)


def bodies(model: ModelProto) -> Iterator[Body]:
    roots: list[Body] = [model.graph, *model.functions]
    for root in roots:
        yield from nested_bodies(root)


def bound_function(function: FunctionProto, call: NodeProto) -> FunctionProto:
    """A copy, with the attributes that this call gives it."""
    version = FunctionProto.FromString(function.SerializeToString())
    for node in (node for body in nested_bodies(version) for node in body.node):
        bind(node, [*function.attribute_proto, *call.attribute])
    return version


def bind(node: NodeProto, given: Iterable[AttributeProto]) -> NodeProto:
    """Fill in the attributes that refer to those given, of which later ones win, and drop the rest."""
    values = {entry.name: entry for entry in given}
    for position, entry in reversed(list(enumerate(node.attribute))):
        if entry.ref_attr_name in values:
            name = entry.name
            entry.CopyFrom(values[entry.ref_attr_name])
            entry.name = name
        elif entry.ref_attr_name:
            del node.attribute[position]
    return node


def all_nodes(model: ModelProto) -> Iterator[NodeProto]:
    return (node for body in bodies(model) for node in body.node)


def input_names(body: Body) -> list[str]:
    return list(body.input) if isinstance(body, FunctionProto) else [value.name for value in body.input]


def output_names(body: Body) -> list[str]:
    return list(body.output) if isinstance(body, FunctionProto) else [value.name for value in body.output]


def stored_names(body: Body) -> list[str]:
    """The names of a body's initializers, dense and sparse."""
    if isinstance(body, FunctionProto):
        return []
    return [t.name for t in body.initializer] + [t.values.name for t in body.sparse_initializer]


def type_name(element_type: int | None) -> str | None:
    if not element_type or element_type not in TensorProto.DataType.values():
        return None
    name: str = TensorProto.DataType.Name(element_type).lower()
    return {"float": "float32", "double": "float64"}.get(name, name)
