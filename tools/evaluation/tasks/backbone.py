"""Cutting a detector after its last convolution.

The backbone takes most of DETR's time and most rewrites leave it alone, so it runs once an image.
"""

from collections.abc import Iterable, Sequence

import onnx
from onnx import helper


def convolutions(model: onnx.ModelProto) -> list[str]:
    """The outputs of the float ones."""
    return [node.output[0] for node in model.graph.node if node.op_type == "Conv"]


def split(model: onnx.ModelProto) -> tuple[onnx.ModelProto, onnx.ModelProto]:
    """The backbone and the rest. Feature maps and their shapes pass between them."""
    graph = model.graph
    convolved = convolutions(model)
    if not convolved:
        raise ValueError("the detector has no float convolution to cut at")
    early = {name for node in _needed(graph.node, convolved) for name in node.output}

    # Constants are left out of this, so each half keeps its own copy.
    ready = {value.name for value in graph.input}
    for node in graph.node:
        if ready.intersection(node.input) and (node.op_type == "Shape" or node.output[0] in early):
            ready.update(node.output)

    late = [node for node in graph.node if node.output[0] not in ready]
    passed = dict.fromkeys(name for node in late for name in node.input if name in ready)
    # ONNX Runtime picks its fusions by the shapes that it knows, so the cut must keep them.
    known = onnx.shape_inference.infer_shapes(model).graph
    values = {value.name: value for value in (*known.input, *known.value_info)}
    cut = [values[name] for name in passed]
    return _part(model, graph.node, graph.input, cut), _part(model, late, cut, graph.output)


def _part(
    model: onnx.ModelProto,
    nodes: Sequence[onnx.NodeProto],
    inputs: Sequence[onnx.ValueInfoProto],
    outputs: Sequence[onnx.ValueInfoProto],
) -> onnx.ModelProto:
    kept = _needed(nodes, [value.name for value in outputs])
    read = {name for node in kept for name in node.input}
    weights = [tensor for tensor in model.graph.initializer if tensor.name in read]
    inner = read - {value.name for value in (*inputs, *outputs)}
    shapes = [value for value in model.graph.value_info if value.name in inner]
    graph = helper.make_graph(kept, model.graph.name, inputs, outputs, weights, value_info=shapes)
    return helper.make_model(graph, opset_imports=model.opset_import, ir_version=model.ir_version)


def _needed(nodes: Sequence[onnx.NodeProto], names: Iterable[str]) -> list[onnx.NodeProto]:
    wanted, kept = set(names), []
    for node in reversed(nodes):
        if wanted.intersection(node.output):
            wanted.update(filter(None, node.input))
            kept.append(node)
    return kept[::-1]
