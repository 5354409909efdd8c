"""One product whose result is cut along its channels, read as a layer for each part."""

from dataclasses import replace

import numpy as np
from onnx import NodeProto

from onnxlut.analysis.fact import Array
from onnxlut.analysis.facts import Facts
from onnxlut.analysis.layouts import MALFORMED, rearrange
from onnxlut.model.protos import attribute, is_op
from onnxlut.ops.linear.fused.consumers import data_consumers
from onnxlut.ops.linear.fused.layer import Layer


def halves(layer: Layer, facts: Facts) -> list[Layer]:
    """Two layers, if two such parts are all that is read of a bare layer. Else none."""
    cuts = data_consumers(layer, layer.first.output) or []
    parts = [_parts(layer, cut, facts) for cut in cuts] if layer.is_bare and len(cuts) <= 2 else []
    found = [_part(layer, name, columns) for part in parts for name, columns in part.items()]
    return found if all(parts) and len(found) == 2 else []


def _parts(layer: Layer, cut: NodeProto, facts: Facts) -> dict[str, Array]:
    """The columns in each output of a Split or a Slice along the last axis."""
    scope, rank = layer.scope, facts(layer.scope, layer.first.output).rank
    settings = [facts.value(scope, name) for name in cut.input[1:]]
    known = all(value is not None or not name for name, value in zip(cut.input[1:], settings, strict=True))
    axes = [attribute(cut, "axis", 0)] if is_op(cut, "Split") else None
    axes = facts(scope, cut.input[3]).ints if is_op(cut, "Slice") and cut.input[3:] else axes
    if not known or axes not in ([-1], [(rank or 0) - 1]):
        return {}
    columns = np.arange(layer.first.width).reshape(*[1] * ((rank or 1) - 1), -1)
    try:
        return dict(zip(cut.output, (x.ravel() for x in rearrange(cut, [columns, *settings])), strict=True))
    except MALFORMED:
        return {}


def _part(layer: Layer, name: str, columns: Array) -> Layer:
    p = layer.first.product
    terms: dict[str, Array | None] = {
        "weights": p.weights,
        "scales": p.scales,
        "bias": p.bias,
        "large": p.large,
    }
    part = layer.with_product(**{key: x[..., columns] for key, x in terms.items() if x is not None})
    # No node makes only this part. It ends inside an MLP, so none is ever replaced for it.
    return replace(part, branches=(replace(part.first, end=NodeProto(output=[name])),), shape_consumers=())
