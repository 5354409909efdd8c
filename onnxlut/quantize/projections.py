"""Each way to multiply by a weight, as `x @ matrix` with a few ops on either side."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from onnx import NodeProto, TensorProto

from onnxlut.analysis.facts import Facts
from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import attribute, attributes, optional
from onnxlut.model.scope import Scope
from onnxlut.ops.site import Obstacle
from onnxlut.quantize.weights import Weight

_ACTIVATIONS = ("Relu", "LeakyRelu", "Elu", "Selu", "Sigmoid", "HardSigmoid", "Tanh", "Softplus", "Softsign")
_ELLIPSIS = "."
NOT_A_MATRIX = "are not two-dimensional, which per-channel quantization needs"


@dataclass(frozen=True)
class Projection:
    """The node's result is `after(before(x) @ matrix)`."""

    x: str
    matrix: Weight
    before: Callable[[Fragment, str], str] = lambda f, x: x
    after: Callable[[Fragment, str], str] = lambda f, y: y
    keeps_channels: bool = True  # Whether the last axis of `x` is the one that is summed.
    multiply: Callable[[Fragment, str, str], str] = lambda f, x, matrix: f.op("MatMul", x, matrix)


def projection(scope: Scope, node: NodeProto, slot: int, weight: Weight, facts: Facts) -> Projection:
    """`weight` is input `slot`. An `Obstacle` ends the sentence "the weights ..."."""
    if node.op_type == "Einsum":
        return _einsum(scope, node, slot, weight, facts)
    if len(weight.dims) != 2:
        raise Obstacle(NOT_A_MATRIX)
    transposed = attribute(node, "transA", 0)
    if (
        attribute(node, "transBatchA", 0)
        or attribute(node, "transBatchB", 0)
        or (transposed and "MatMul" in node.op_type)
    ):
        raise Obstacle("belong to a FusedMatMul that transposes its activations")
    activation = attribute(node, "activation", b"").decode(errors="replace")
    if activation and activation not in _ACTIVATIONS:
        raise Obstacle(f"belong to a FusedGemm with the activation {activation}")

    def after(f: Fragment, y: str) -> str:
        y = _scaled(f, y, attribute(node, "alpha", 1.0))
        bias, beta = optional(node.input, 3)[2], attribute(node, "beta", 1.0)
        y = f.op("Add", y, _scaled(f, bias, beta)) if bias and beta else y
        own = {k.removeprefix("activation_"): v for k, v in attributes(node).items() if "activation_" in k}
        return f.op(activation, y, **own) if activation else y

    matrix = weight.as_matrix((1, 0) if attribute(node, "transB", 0) else (0, 1), 1)
    return Projection(
        node.input[0], matrix, lambda f, x: f.transpose(x, 1, 0) if transposed else x, after, not transposed
    )


def _scaled(f: Fragment, x: str, factor: float) -> str:
    return x if factor == 1 else f.op("Mul", x, f.constant(factor, TensorProto.FLOAT))


def _einsum(scope: Scope, node: NodeProto, slot: int, weight: Weight, facts: Facts) -> Projection:
    x = node.input[1 - slot]
    xs, ws, ys = _labels(attribute(node, "equation", b"").decode(errors="replace"), slot)
    if _ELLIPSIS in xs and (rank := facts(scope, x).rank) is not None and rank < 32:
        # Exporters use letters, so digits are free to name the axes that the ellipsis stands for.
        named = "".join(chr(ord("0") + i) for i in range(rank - len(xs) + 1))
        xs, ys = (xs.replace(_ELLIPSIS, named), ys.replace(_ELLIPSIS, named)) if len(named) < 10 else (xs, ys)
    summed, kept = [a for a in xs if a in ws], [a for a in xs if a not in ws]
    made = [a for a in ws if a not in xs]
    distinct = all(len(set(labels)) == len(labels) for labels in (xs, ws, ys))
    shaped = _ELLIPSIS not in ws and len(ws) == len(weight.dims)
    if not (distinct and shaped and summed and made) or sorted(ys) != sorted(kept + made):
        raise Obstacle("belong to an Einsum that is not one matrix product")
    sizes = dict(zip(ws, weight.dims, strict=True))
    if any(sizes[a] == 1 or facts(scope, x).size(xs.index(a) - len(xs)) == 1 for a in summed):
        raise Obstacle("belong to an Einsum that may broadcast an axis that it sums")
    x_order, y_order = [xs.index(a) for a in kept + summed], [(kept + made).index(a) for a in ys]
    in_order = x_order == sorted(x_order)
    if _ELLIPSIS in xs and not (in_order and y_order == sorted(y_order)):
        raise Obstacle("belong to an Einsum whose input has an unknown rank")

    def before(f: Fragment, x: str) -> str:
        x = x if in_order else f.transpose(x, *x_order)
        return _with_last(f, x, len(summed), [math.prod(sizes[a] for a in summed)])

    def after(f: Fragment, y: str) -> str:
        y = _with_last(f, y, 1, [sizes[a] for a in made])
        return y if y_order == sorted(y_order) else f.transpose(y, *y_order)

    matrix = weight.as_matrix([ws.index(a) for a in summed + made], len(summed))
    return Projection(x, matrix, before, after, in_order and len(summed) == 1)


def _labels(equation: str, slot: int) -> tuple[str, str, str]:
    """Those of the activations, the weight and the result, with one character for an ellipsis."""
    operands, arrow, result = equation.replace(" ", "").replace("...", _ELLIPSIS).partition("->")
    first, _, second = operands.partition(",")
    if not arrow:
        once = sorted(a for a in first + second if a != _ELLIPSIS and (first + second).count(a) == 1)
        result = _ELLIPSIS * (_ELLIPSIS in operands) + "".join(once)
    return (first, second, result) if slot else (second, first, result)


def _with_last(f: Fragment, x: str, count: int, sizes: list[int]) -> str:
    """`x` with its last `count` axes reshaped."""
    if count == len(sizes) == 1:
        return x
    return f.op("Reshape", x, f.concat(f.slice(f.op("Shape", x), 0, -count), f.ints(*sizes)))
