"""The structure that later steps rely on, checked once when a model is read."""

from collections import ChainMap
from graphlib import CycleError, TopologicalSorter

from onnx import ModelProto

from onnxlut.errors import InputError
from onnxlut.model.protos import (
    Body,
    FunctionId,
    function_id,
    input_names,
    nested_bodies,
    opset_of,
    output_names,
    stored_names,
    subgraphs,
)

# Protobuf, and so ONNX Runtime, reads 100 nested messages, and a subgraph takes three.
MAX_NESTING = 30
MAX_CALL_DEPTH = 64
MAX_INLINED_NODES = 5_000_000
OLDEST_OPSET = 7

TOO_DEEP = f"nests subgraphs more than {MAX_NESTING} deep, which is the limit"


def validate(model: ModelProto, label: str) -> None:
    if not model.HasField("graph") or not model.graph.output:
        raise InputError(f"{label} is not an ONNX model, or is truncated: it has no graph with outputs")
    if not model.opset_import:
        raise InputError(f"{label} is truncated or incomplete: it declares no opset")
    opset = opset_of(model)
    if opset is not None and opset < OLDEST_OPSET:
        raise InputError(
            f"{label} uses opset {opset}, and ONNX Runtime needs {OLDEST_OPSET} or newer: export it again"
        )
    roots: list[Body] = [model.graph, *model.functions]
    for root in roots:
        _check_body(root, ChainMap({"": None}), label)
    if model.functions:
        _check_calls(model, label)


def _check_calls(model: ModelProto, label: str) -> None:
    """Inference and runtimes expand every call, which a few small functions can make endless."""
    functions = {function_id(function): function for function in model.functions}
    known: dict[FunctionId, tuple[int, int]] = {}

    def expanded(root: Body, depth: int) -> tuple[int, int]:
        """The nodes in `root` with calls inlined, and how deep those go."""
        nodes = height = 0
        for call in (function_id(node) for body in nested_bodies(root) for node in body.node):
            if call in functions and call not in known and depth < MAX_CALL_DEPTH:
                known[call] = expanded(functions[call], depth + 1)
            inner_nodes, inner_height = known.get(call, (0, MAX_CALL_DEPTH)) if call in functions else (1, -1)
            nodes, height = nodes + max(inner_nodes, 1), max(height, inner_height + 1)
            if height > MAX_CALL_DEPTH:
                raise InputError(f"{label} has recursive functions, or calls over {MAX_CALL_DEPTH} deep")
        if nodes > MAX_INLINED_NODES:
            raise InputError(f"{label} has over {MAX_INLINED_NODES:,} nodes with its functions inlined")
        return nodes, height

    roots: list[Body] = [model.graph, *model.functions]
    for root in roots:
        expanded(root, 0)


def _check_body(body: Body, outer: "ChainMap[str, None]", label: str) -> None:
    if len(outer.maps) > MAX_NESTING + 1:
        raise InputError(f"{label} {TOO_DEEP}")
    defined = dict.fromkeys([*input_names(body), *stored_names(body)])
    for node in body.node:
        defined.update(dict.fromkeys(node.output))
    visible = outer.new_child(defined)
    # Protobuf hands back bytes where a string is not UTF-8.
    texts = [*defined, *(text for node in body.node for text in (node.name, node.op_type, node.domain))]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"{label} is corrupt: it has a name that is not UTF-8")
    for name in [*(name for node in body.node for name in node.input), *output_names(body)]:
        if name not in defined and name not in outer:
            raise InputError(f"{label} is not a valid model: nothing produces the value {name!r}")
    _check_order(body, label)
    for node in body.node:
        for _, graph in subgraphs(node):
            _check_body(graph, visible, label)


def _check_order(body: Body, label: str) -> None:
    """Nodes may come in any order, as ONNX Runtime allows, but there has to be one that works."""
    sources: dict[str, list[str]] = {}
    for node in body.node:
        for name in filter(None, node.output):
            if name in sources:
                raise InputError(f"{label} is not a valid model: two nodes produce {name!r}")
            sources[name] = list(node.input)
    try:
        TopologicalSorter(sources).prepare()
    except CycleError as error:
        raise InputError(f"{label} is not a valid model: {error.args[1][0]!r} depends on itself") from None
