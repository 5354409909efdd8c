"""MLP, QKV and norm fusion: one layer from several, and from the norm before them. `RULES` lists them."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from onnx import TensorProto

from onnxlut.arithmetic import linear
from onnxlut.model.protos import is_op
from onnxlut.ops.linear.fused import epilogue
from onnxlut.ops.linear.fused.consumers import is_only_for, sole_consumer
from onnxlut.ops.linear.fused.halves import halves
from onnxlut.ops.linear.fused.layer import Layer
from onnxlut.ops.linear.fused.rule import Context, Rule
from onnxlut.ops.lowering import Lowering
from onnxlut.ops.norm.site import NormSite
from onnxlut.ops.site import SiteKey

MOST_BRANCHES = 3


class Layers(Context):
    """`live` holds the layers in the graph's order, each under the site of its first product."""

    def __init__(self, lowering: Lowering, started: Sequence[Layer]) -> None:
        super().__init__(lowering)
        self.live = {layer.key: epilogue.fuse(layer, self) for layer in started}
        self.by_output = {(layer.scope, layer.first.output): key for key, layer in self.live.items()}
        self.previous: dict[SiteKey, SiteKey | None] = {}  # The layer before it that has the same input.
        latest: dict[Hashable, SiteKey] = {}
        for key, layer in self.live.items():
            self.previous[key], latest[layer.rows] = latest.get(layer.rows), key


def _hidden_layers(down: Layer, layers: Layers) -> Iterator[list[Layer]]:
    """The layer that makes the input of `down`, or the two whose product does, the activated one first."""
    multiply = down.scope.producer(down.x, "Mul")
    names = multiply.input if multiply and (down.scope, down.x) not in layers.by_output else [down.x]
    keys = {layers.by_output.get((down.scope, name)) for name in names}
    if len(found := [layers.live[key] for key in keys if key and key in layers.live]) == len(names):
        yield sorted(found, key=lambda layer: layer.is_bare)


def _is_mlp(down: Layer, hidden: list[Layer], layers: Layers) -> bool:
    gate, *partners = hidden
    if down.window or down.activation or down.residual == down.x or not is_only_for(down, down.x):
        return False
    if bool(gate.activation) == gate.relu or gate.down or gate.residual or gate.window:
        return False
    multiply = down.scope.producers[down.x]
    private = not partners or all(sole_consumer(gate, layer.first.output) is multiply for layer in hidden)
    paired = all(partner.is_bare and partner.rows == gate.rows for partner in partners)
    return paired and private and all(layer.first.width == down.depth for layer in hidden)


def _mlp(down: Layer, hidden: list[Layer], layers: Layers) -> Layer:
    gate, *partners = hidden
    last = replace(down.first, ops=("Mul",) * len(partners) + down.first.ops)
    merged = replace(
        gate.beside(*partners),
        activation=gate.activation or linear.relu(),
        down=last,
        residual=down.residual,
        relu=down.relu,
    )
    gone = dict.fromkeys([down.x, *(layer.first.output for layer in hidden)])
    return merged.without(gone, down.depth, down.shape_consumers)


def _split_layers(down: Layer, layers: Layers) -> Iterator[tuple[Layer, list[Layer]]]:
    """One product that gives both the gate and its partner, and those two, the activated one first."""
    multiply = down.scope.producer(down.x, "Mul")
    for name in multiply.input if multiply else ():
        cut = down.scope.producers.get(name)
        key = layers.by_output.get((down.scope, cut.input[0])) if cut and cut.input else None
        if key and (up := layers.live.get(key)) and (parts := halves(up, layers.facts)):
            yield up, sorted((epilogue.fuse(part, layers) for part in parts), key=lambda part: part.is_bare)


def _is_split_mlp(down: Layer, found: tuple[Layer, list[Layer]], layers: Layers) -> bool:
    return _is_mlp(down, found[1], layers)


def _split_mlp(down: Layer, found: tuple[Layer, list[Layer]], layers: Layers) -> Layer:
    up, (gate, partner) = found
    partner = replace(partner, branches=(replace(partner.first, ops=("Split",)),))
    return _mlp(down, [gate, partner], layers).without([up.first.output], up.first.width, up.shape_consumers)


def _host(layer: Layer, layers: Layers) -> Iterator[Layer]:
    """The last layer with the same input. One with a residual has to wait for that, so it is passed over."""
    key = layers.previous[layer.key]
    while key and (not (host := layers.live.get(key)) or host.down or host.residual or host.window):
        key = layers.previous[key]
    yield from [layers.live[key]] if key else []


def _has_room(layer: Layer, host: Layer, layers: Layers) -> bool:
    """Only a layer's first branch has an epilogue."""
    return layer.is_bare and len(host.branches) < MOST_BRANCHES


def _norm_before(layer: Layer, layers: Layers) -> Iterator[NormSite]:
    site = layers.norms.get((layer.scope, layer.x))
    yield from [site] if site and not layer.window and id(site.node) not in layers.taken else []


def _fits_the_op(layer: Layer, site: NormSite, layers: Layers) -> bool:
    more = site.addends or site.mean_output or site.inverse_output or site.sum_output
    floats = site.element_type == site.result_type == TensorProto.FLOAT
    if site.norm not in ("layer", "rms") or site.axes != (-1,) or more or not floats:
        return False
    vectors = [layers.constant(layer.scope, name) for name in (site.gain, site.bias) if name]
    if any(vector is None or vector.shape != (layer.depth,) for vector in vectors):
        return False
    if layer.residual == layer.x:
        fits = layer.results[0].width == layer.depth
    else:  # The norm's other consumers may be what the residual comes from.
        fits = not layer.residual or is_only_for(layer, layer.x)
    return fits and bool(0 <= site.epsilon <= np.finfo(np.float32).max)


def _with_norm(layer: Layer, site: NormSite, layers: Layers) -> Layer:
    scope, x = layer.scope, site.source
    # A copy that another layer took in is all that is left of its input.
    while copy := next((n for n in scope.consumers.get(x, []) if id(n) in layers.taken), None):
        if not is_op(copy, "Identity", "Cast"):
            break
        x = copy.output[0]
    gain, bias = (layers.constant(scope, name) for name in (site.gain, site.bias))
    gain = np.ones(layer.depth, np.float32) if gain is None else gain
    shared = layer.residual == layer.x or not is_only_for(layer, layer.x)
    return replace(
        layer.without([] if shared else [layer.x], layer.depth),
        x=x,
        branches=(replace(layer.first, ops=site.ops + layer.first.ops), *layer.branches[1:]),
        norm=linear.Norm(gain, bias, site.epsilon, site.norm == "layer", recentre=True),
        norm_end=site.node,
        keeps_normed=shared,
    )


RULES: tuple[Rule[Any, Layers], ...] = (
    Rule("mlp", _hidden_layers, _is_mlp, _mlp),
    Rule("split mlp", _split_layers, _is_split_mlp, _split_mlp),
    Rule("qkv", _host, _has_room, lambda layer, host, _: host.beside(layer)),
    Rule("norm", _norm_before, _fits_the_op, _with_norm),
)


def merge(layers: Layers) -> list[Layer]:
    """Each rule in turn, on every layer."""
    for rule in RULES:
        for key in list(layers.live):
            if (layer := layers.live.get(key)) and (found := rule.find(layer, layers)):
                merged = rule.rewrite(layer, found, layers)
                layers.live[merged.key] = merged
                layers.taken.update([id(merged.norm_end)] if merged.norm_end else [])
                for branch in filter(None, (*merged.branches[1:], merged.down)):
                    if branch.site.key != merged.key:
                        layers.live.pop(branch.site.key, None)
    return list(layers.live.values())
