"""One layer from several: an MLP's products, those that share their input, and the norm before them."""

from collections.abc import Hashable

import numpy as np
from onnx import TensorProto

from onnxlut.arithmetic import linear
from onnxlut.arithmetic.linear import Norm
from onnxlut.model.protos import is_op
from onnxlut.model.scope import Scope
from onnxlut.ops.linear.fused.consumers import data_consumers, let_go, sole_consumer
from onnxlut.ops.linear.fused.growth import Surroundings
from onnxlut.ops.linear.fused.layer import Layer
from onnxlut.ops.norm.site import NormSite

MOST_BRANCHES = 3


def join(layers: list[Layer], around: Surroundings) -> list[Layer]:
    """`layers` are in the graph's order, and so is the result."""
    layers = _siblings(_mlps(layers))
    for layer in layers:
        _norm(layer, around)
    return layers


def _is_only_for(layer: Layer, value: str) -> bool:
    """Whether the layer's products are all that needs `value`, which is its `x`."""
    own = {id(branch.site.node) for branch in layer.branches}
    values = [value]
    for name in values:
        consumers = data_consumers(layer, name) if name == value else layer.scope.consumers.get(name)
        if not consumers or name in layer.scope.outputs:
            return False
        for node in (node for node in consumers if id(node) not in own):
            if not is_op(node, "Reshape", "Flatten") or node.input[0] != name:
                return False
            values.append(node.output[0])
    return True


def _mlps(layers: list[Layer]) -> list[Layer]:
    by_output = {(layer.scope, layer.first.output): layer for layer in layers}
    absorbed: set[Layer] = set()
    for down in layers:
        if down.window or down.activation or down.residual == down.x or not _is_only_for(down, down.x):
            continue
        found = _hidden_layers(down, by_output)
        if found and absorbed.isdisjoint(found):
            _make_mlp(found, down)
            absorbed.update([*found[1:], down])
    return [layer for layer in layers if layer not in absorbed]


def _hidden_layers(down: Layer, by_output: dict[tuple[Scope, str], Layer]) -> list[Layer]:
    """The activated layer that makes the input of `down`, and the partner that it is multiplied by."""
    multiply = None if (down.scope, down.x) in by_output else down.scope.producer(down.x, "Mul")
    names = multiply.input if multiply else [down.x]
    found = [by_output[down.scope, name] for name in set(names) if (down.scope, name) in by_output]
    if len(found) != len(names) or any(layer.first.width != down.depth for layer in found):
        return []
    gate, *partners = found = sorted(found, key=lambda layer: layer.is_bare)
    if bool(gate.activation) == gate.relu or gate.down or gate.residual or gate.window:
        return []
    paired = all(partner.is_bare and _input(partner) == _input(gate) for partner in partners)
    private = not multiply or all(sole_consumer(gate, name) is multiply for name in names)
    return found if paired and private else []


def _make_mlp(found: list[Layer], down: Layer) -> None:
    gate = found[0]
    let_go(gate, list({down.x, *(layer.first.output for layer in found)}), down.depth)
    gate.shape_consumers += [consumer for layer in (*found[1:], down) for consumer in layer.shape_consumers]
    gate.branches += [partner.first for partner in found[1:]]
    down.first.ops[:0] = ["Mul"] * len(found[1:])
    gate.activation = gate.activation or linear.relu()
    gate.down, gate.residual, gate.relu = down.first, down.residual, down.relu


def _input(layer: Layer) -> Hashable:
    """Layers with the same one quantize the same rows."""
    return layer.scope, layer.x, layer.first.product.channels


def _siblings(layers: list[Layer]) -> list[Layer]:
    """Q, K and V. Only a layer's first branch has an activation, so only the first may have grown."""
    open_layers: dict[Hashable, Layer] = {}
    kept = []
    for layer in layers:
        host = open_layers.get(_input(layer))
        if host and layer.is_bare and len(host.branches) < MOST_BRANCHES:
            host.branches.append(layer.first)
            host.shape_consumers += layer.shape_consumers
            continue
        kept.append(layer)
        # With a residual it has to wait for that, which the other results may be needed for.
        if not (layer.down or layer.residual or layer.window):
            open_layers[_input(layer)] = layer
    return kept


def _norm(layer: Layer, around: Surroundings) -> None:
    site = around.norms.get((layer.scope, layer.x))
    norm = site and not layer.window and id(site.node) not in around.taken and _as_norm(site, layer, around)
    if not site or not norm:
        return
    skips = layer.residual == layer.x
    shared = skips or not _is_only_for(layer, layer.x)
    if skips and layer.results[0].width != layer.depth:
        return
    if shared and layer.residual and not skips:  # The other consumers may be what the residual comes from.
        return
    if not shared:
        let_go(layer, [layer.x], layer.depth)
    around.taken.add(id(site.node))
    layer.first.ops[:0] = site.ops
    while (layer.scope, site.source) in around.copies:
        site.source = around.copies[layer.scope, site.source]
    layer.x, layer.norm, layer.norm_end, layer.keeps_normed = site.source, norm, site.node, shared


def _as_norm(site: NormSite, layer: Layer, around: Surroundings) -> Norm | None:
    more = site.addends or site.mean_output or site.inverse_output or site.sum_output
    floats = site.element_type == site.result_type == TensorProto.FLOAT
    if site.norm not in ("layer", "rms") or site.axes != (-1,) or more or not floats:
        return None
    vectors = {name: around.constant(layer.scope, name) for name in (site.gain, site.bias) if name}
    if any(vector is None or vector.shape != (layer.depth,) for vector in vectors.values()):
        return None
    if not 0 <= site.epsilon <= np.finfo(np.float32).max:
        return None
    gain = vectors.get(site.gain)
    gain = np.ones(layer.depth, np.float32) if gain is None else gain
    return Norm(gain, vectors.get(site.bias), site.epsilon, site.norm == "layer")
