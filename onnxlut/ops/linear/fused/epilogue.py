"""Epilogue fusion: a layer of one product takes in the ops that follow it. `RULES` lists them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto

from onnxlut.analysis.matching import Pattern, all_matches, op
from onnxlut.arithmetic import linear
from onnxlut.arithmetic.linear import Activation, Floats
from onnxlut.model.protos import attribute
from onnxlut.ops.activation.site import ActivationSite
from onnxlut.ops.linear.fused.consumers import enclosed, sole_consumer
from onnxlut.ops.linear.fused.layer import Layer
from onnxlut.ops.linear.fused.rule import Context, Rule

# SiLU's slope must leave the table's knee within the op's limits.
_LEAST_SLOPE, _MOST_SLOPE = 2.0**-8, 2.0**8


@dataclass(frozen=True)
class Tail:
    """Nodes that read the layer's result. `other` is their other operand, and `table` their activation."""

    nodes: list[NodeProto]
    other: str = ""
    table: Activation | None = None


def _then(pattern: Pattern) -> Callable[[Layer, Context], Iterator[Tail]]:
    """The one consumer of the layer's result, which the pattern calls "y"."""

    def tails(layer: Layer, context: Context) -> Iterator[Tail]:
        # A residual may have broadcast the result, so that its shape no longer follows from the input's.
        y = layer.first.output
        node = layer.scope.only_consumer(y) if layer.residual else sole_consumer(layer, y)
        if node and node.output and id(node) not in context.taken:
            for found in all_matches(pattern, layer.scope, node.output[0], context.facts):
                if found.values["y"] == y != found.values.get("other"):
                    yield Tail([node], found.values.get("other", ""))

    return tails


def _activations(layer: Layer, context: Context) -> Iterator[Tail]:
    for site in context.activations[layer.scope, layer.first.output]:
        if (nodes := enclosed(layer, layer.first.output, site.node)) and (table := _table(site)):
            yield Tail(nodes, site.bias, table)


def _table(site: ActivationSite) -> Activation | None:
    if site.function == "silu":
        return linear.silu(site.slope) if _LEAST_SLOPE <= site.slope <= _MOST_SLOPE else None
    fit = {"gelu": linear.gelu, "gelu_tanh": linear.gelu_tanh}.get(site.function)
    return fit() if fit else None


def _by_column(layer: Layer, tail: Tail, context: Context) -> Floats | None:
    """The constant as one value a column, if that is all that it is and it cannot add axes to the result."""
    value = context.constant(layer.scope, tail.other)
    after = len(layer.window.get("kernel_shape", ()))  # The axes after a convolution's channels.
    rank = after + 2 if layer.window else context.facts(layer.scope, layer.x).rank or 1
    if value is None or value.ndim > rank or not np.isfinite(value).all():
        return None
    shape = (layer.first.width,) + (1,) * after
    fits = value.size == 1 or (value.shape[-len(shape) :] == shape and value.size == shape[0])
    return np.broadcast_to(value.ravel(), shape[:1]) if fits else None


def _keeps_float32(layer: Layer, tail: Tail, context: Context) -> bool:
    return bool(attribute(tail.nodes[0], "to", TensorProto.FLOAT) == TensorProto.FLOAT)


def _is_affine(layer: Layer, tail: Tail, context: Context) -> bool:
    return layer.is_affine and _by_column(layer, tail, context) is not None


def _restores_shape(layer: Layer, tail: Tail, context: Context) -> bool:
    """Exporters flatten a tensor for a Gemm and then restore its shape. The ops take any rank."""
    scope, facts = layer.scope, context.facts
    flatten = scope.producer(layer.x, "Reshape", "Flatten")
    if layer.window or not layer.is_affine or flatten is None or id(flatten) in context.taken:
        return False
    before, after = facts(scope, flatten.input[0]).dims, facts(scope, tail.nodes[0].output[0]).dims
    read_for_shape = layer.shape_consumers or len(scope.consumers[layer.first.output]) > 1
    return bool(before and after == (*before[:-1], layer.first.width) and not read_for_shape)


def _may_activate(layer: Layer, tail: Tail, context: Context) -> bool:
    return _is_affine(layer, tail, context) and not layer.window if tail.other else layer.is_affine


def _is_residual(layer: Layer, tail: Tail, context: Context) -> bool:
    """The op broadcasts as Add does, but slowly, so an addend that is likely to need that is left."""
    if layer.residual or layer.relu or layer.scope.is_constant(tail.other):
        return False
    ours, theirs = (context.facts(layer.scope, name).dims for name in (layer.first.output, tail.other))
    if ours is None or theirs is None:
        return not layer.window  # Its addend has to be transposed, which needs the rank.
    return len(ours) == len(theirs) and not any(b == 1 != a for a, b in zip(ours, theirs, strict=True))


def _add_bias(layer: Layer, tail: Tail, context: Context) -> Layer:
    bias, vector = layer.first.product.bias, _by_column(layer, tail, context)
    return layer if vector is None else layer.with_product(bias=vector if bias is None else bias + vector)


def _scale(layer: Layer, tail: Tail, context: Context) -> Layer:
    p, vector = layer.first.product, _by_column(layer, tail, context)
    assert vector is not None
    terms = {"scales": p.scales, "bias": p.bias}
    return layer.with_product(**{name: x * vector for name, x in terms.items() if x is not None})


def _unflatten(layer: Layer, tail: Tail, context: Context) -> Layer:
    return replace(layer, x=layer.scope.producers[layer.x].input[0])


def _activate(layer: Layer, tail: Tail, context: Context) -> Layer:
    return replace(_add_bias(layer, tail, context), activation=tail.table)


_ADD, _MUL, _RESHAPE = (_then(op(op_type, "y", "other")) for op_type in ("Add", "Mul", "Reshape"))
RULES: tuple[Rule[Tail, Any], ...] = (
    Rule("copy", _then(op("Identity Cast", "y")), _keeps_float32, lambda layer, *_: layer),
    Rule("bias", _ADD, _is_affine, _add_bias),
    Rule("scale", _MUL, _is_affine, _scale),
    Rule("unflatten", _RESHAPE, _restores_shape, _unflatten),
    Rule("activation", _activations, _may_activate, _activate),
    Rule("residual", _ADD, _is_residual, lambda layer, tail, _: replace(layer, residual=tail.other)),
    Rule("relu", _then(op("Relu", "y")), lambda *_: True, lambda layer, *_: replace(layer, relu=True)),
)


def fuse(layer: Layer, context: Context) -> Layer:
    """Apply the first rule that fits, until none does."""
    while step := next(((rule, tail) for rule in RULES if (tail := rule.find(layer, context))), None):
        rule, tail = step
        context.taken.update(map(id, tail.nodes))
        layer = rule.rewrite(layer, tail, context).extended(tail.nodes)
    return layer
