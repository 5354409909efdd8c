"""Extending a layer of one product over the ops that follow it, in the order that the op applies them."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from onnx import NodeProto, TensorProto

from onnxlut.arithmetic import linear
from onnxlut.arithmetic.linear import Activation, Floats
from onnxlut.model.protos import attribute, is_op, optional
from onnxlut.model.scope import Scope
from onnxlut.ops import activation, norm
from onnxlut.ops.activation.site import ActivationSite
from onnxlut.ops.constants import Constants
from onnxlut.ops.linear.fused.consumers import enclosed, let_go, sole_consumer
from onnxlut.ops.linear.fused.flattening import restores
from onnxlut.ops.linear.fused.layer import Layer
from onnxlut.ops.lowering import Lowering
from onnxlut.ops.norm.site import NormSite

# SiLU's slope must leave the table's knee within the op's limits.
_LEAST_SLOPE, _MOST_SLOPE = 2.0**-8, 2.0**8


class Surroundings:
    """The activations, norms and constants around the products, and the nodes that layers have taken."""

    def __init__(self, lowering: Lowering, scopes: Iterable[Scope]) -> None:
        self.facts, self.taken = lowering.facts, lowering.taken
        self._constants = Constants(lowering.model, lowering.facts)
        self.activations: dict[tuple[Scope, str], list[ActivationSite]] = defaultdict(list)
        self.norms: dict[tuple[Scope, str], NormSite] = {}
        self.copies: dict[tuple[Scope, str], str] = {}  # Values that are now made under a later name.
        for scope in scopes:
            for node in scope.nodes:
                for find in activation.Activation.patterns:
                    if (site := find(scope, node, self.facts)) and not site.obstacle:
                        self.activations[scope, site.source].append(site)
                for find_norm in norm.Norm.patterns:
                    if (found := find_norm(scope, node, self.facts)) and not found.obstacle:
                        self.norms[scope, found.output] = found

    def constant(self, scope: Scope, name: str) -> Floats | None:
        value = self._constants.value(scope, name)
        return value if value is not None and value.dtype == np.float32 else None


def grow(layer: Layer, around: Surroundings) -> None:
    while _copy(layer, around) or _affine(layer, around) or _unflatten(layer, around):
        pass
    for step in _activation, _residual, _relu:
        if step(layer, around):
            while _copy(layer, around):
                pass


def _next(layer: Layer, around: Surroundings, *op_types: str) -> NodeProto | None:
    # A residual may have broadcast the result, so that its shape no longer follows from the input's.
    value = layer.first.output
    node = layer.scope.only_consumer(value) if layer.residual else sole_consumer(layer, value)
    return node if node and is_op(node, *op_types) and id(node) not in around.taken else None


def _other_input(layer: Layer, node: NodeProto) -> str:
    others = [name for name in node.input if name != layer.first.output]
    return str(others[0]) if len(others) == 1 and len(node.input) == 2 else ""


def _take(layer: Layer, around: Surroundings, *nodes: NodeProto) -> bool:
    let_go(layer, [layer.first.output, *(node.output[0] for node in nodes[:-1])], layer.first.width)
    around.taken.update(map(id, nodes))
    layer.first.extend(*nodes)
    return True


def _copy(layer: Layer, around: Surroundings) -> bool:
    node = _next(layer, around, "Identity", "Cast")
    if node is None or attribute(node, "to", TensorProto.FLOAT) != TensorProto.FLOAT:
        return False
    around.copies[layer.scope, layer.first.output] = node.output[0]
    return _take(layer, around, node)


def _unflatten(layer: Layer, around: Surroundings) -> bool:
    flatten, node = layer.scope.producer(layer.x, "Reshape", "Flatten"), _next(layer, around, "Reshape")
    if layer.window or flatten is None or id(flatten) in around.taken or node is None:
        return False
    read_for_shape = layer.shape_consumers or len(layer.scope.consumers[layer.first.output]) > 1
    target = optional(node.input, 2)[1]
    if read_for_shape or not restores(layer.scope, target, flatten.input[0], layer.first.width, around.facts):
        return False
    layer.x = flatten.input[0]
    return _take(layer, around, node)


def _by_column(layer: Layer, around: Surroundings, name: str) -> Floats | None:
    """The constant as one value a column, if that is all that it is and it cannot add axes to the result."""
    value = around.constant(layer.scope, name) if name else None
    after = len(layer.window.get("kernel_shape", ()))  # The axes after a convolution's channels.
    rank = after + 2 if layer.window else around.facts(layer.scope, layer.x).rank or 1
    if value is None or value.ndim > rank or not np.isfinite(value).all():
        return None
    shape = (layer.first.width,) + (1,) * after
    fits = value.size == 1 or (value.shape[-len(shape) :] == shape and value.size == shape[0])
    return np.broadcast_to(value.ravel(), shape[:1]) if fits else None


def _affine(layer: Layer, around: Surroundings) -> bool:
    """A bias, a frozen batch norm or a layer scale."""
    node, p = _next(layer, around, "Add", "Mul"), layer.first.product
    vector = _by_column(layer, around, _other_input(layer, node)) if node else None
    if node is None or vector is None:
        return False
    if node.op_type == "Add":
        layer.first.product = replace(p, bias=vector if p.bias is None else p.bias + vector)
    else:
        bias, large = (None if array is None else array * vector for array in (p.bias, p.large))
        layer.first.product = replace(p, scales=p.scales * vector, bias=bias, large=large)
    return _take(layer, around, node)


def _table(site: ActivationSite) -> Activation | None:
    if site.function == "silu":
        return linear.silu(site.slope) if _LEAST_SLOPE <= site.slope <= _MOST_SLOPE else None
    fit = {"gelu": linear.gelu, "gelu_tanh": linear.gelu_tanh}.get(site.function)
    return fit() if fit else None


def _activation(layer: Layer, around: Surroundings) -> bool:
    branch = layer.first
    for site in around.activations[layer.scope, branch.output]:
        table, nodes = _table(site), enclosed(layer, branch.output, site.node)
        bias = _by_column(layer, around, site.bias)
        if table is None or nodes is None or (site.bias and (bias is None or layer.window)):
            continue
        if bias is not None:
            p = branch.product
            branch.product = replace(p, bias=bias if p.bias is None else p.bias + bias)
        layer.activation = table
        return _take(layer, around, *nodes)
    return False


def _residual(layer: Layer, around: Surroundings) -> bool:
    """The op broadcasts as Add does, but slowly, so an addend that is likely to need that is left."""
    node = _next(layer, around, "Add")
    other = _other_input(layer, node) if node else ""
    if node is None or not other or layer.scope.is_constant(other):
        return False
    ours, theirs = (around.facts(layer.scope, name).dims for name in (layer.first.output, other))
    if ours is None or theirs is None:
        alike = not layer.window  # Its addend has to be transposed, which needs the rank.
    else:
        alike = len(ours) == len(theirs) and not any(b == 1 != a for a, b in zip(ours, theirs, strict=True))
    layer.residual = other if alike else ""
    return alike and _take(layer, around, node)


def _relu(layer: Layer, around: Surroundings) -> bool:
    node = _next(layer, around, "Relu")
    layer.relu = node is not None
    return node is not None and _take(layer, around, node)
