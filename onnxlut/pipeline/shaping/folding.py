"""Putting constants in the place of the nodes that shapes decide, and recording every tensor's shape."""

from onnx import GraphProto, NodeProto

from onnxlut.analysis.evaluation import is_foldable
from onnxlut.analysis.fact import value_info
from onnxlut.analysis.facts import Facts
from onnxlut.errors import InputError
from onnxlut.model.editor import Editor
from onnxlut.model.protos import is_op
from onnxlut.model.scope import Scope, node_name

# Larger stored tensors are weights, which stay as they are stored.
_MOST_STORED_ELEMENTS = 256


def fold(facts: Facts) -> None:
    editor, folded = Editor(facts.scopes), set[tuple[Scope | None, str]]()

    def is_known(scope: Scope, name: str) -> bool:
        stored = scope.is_constant(name) and facts(scope, name).has_at_most(_MOST_STORED_ELEMENTS)
        return not name or stored or (scope.home(name), name) in folded

    for scope in facts.scopes.main.walk():
        for node in scope.nodes:
            _refuse_clash(scope, node, facts)
            # A folded DequantizeLinear would be a weight that is no longer quantized.
            if not is_foldable(node) or is_op(node, "Constant", "DequantizeLinear"):
                continue
            names = [name for name in node.output if name]
            from_shapes = not all(facts(scope, name).constant for name in node.input if name)
            if not (
                from_shapes or is_op(node, "Shape", "Size") or all(is_known(scope, n) for n in node.input)
            ):
                continue
            values = {name: value for name in names if (value := facts.value(scope, name)) is not None}
            if names and len(values) == len(names):
                editor.fold(scope, node, values)
                folded.update((scope, name) for name in names)
    editor.commit()


def _refuse_clash(scope: Scope, node: NodeProto, facts: Facts) -> None:
    """In a branch it is no fault, since these shapes may never reach it."""
    unchecked = scope.parent or scope.bodies_of(node) or is_op(node, "Constant")
    if not unchecked and (why := facts.inferred(scope, node).clash):
        raise InputError(f"--shape does not fit {node.op_type} {node_name(node)!r}: {why}")


def record(facts: Facts) -> list[str]:
    """Returns the names of the tensors whose shapes are still open."""
    still_open = []
    # ONNX's checker would refuse the true size there. The Reshape that follows has it.
    disputed = {(scope, name) for scope, node in facts.disputed() for name in node.output}
    for scope in facts.scopes.main.walk():
        body = scope.body
        assert isinstance(body, GraphProto)
        known = {name: facts(scope, name) for name in (*(info.name for info in body.input), *scope.producers)}
        for info in body.output:
            if (fact := facts(scope, info.name)).element_type:
                info.type.CopyFrom(value_info(info.name, fact).type)
        inner = (name for name in scope.producers if known[name].element_type and name not in scope.outputs)
        del body.value_info[:]
        body.value_info.extend(
            value_info(name, known[name]) for name in inner if (scope, name) not in disputed
        )
        still_open += [name for name, fact in known.items() if fact.shape is None]
    return still_open
