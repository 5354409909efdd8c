"""Quotients, roots, powers, exponentials, logarithms, sines and cosines of floats."""

from collections.abc import Callable

import numpy as np
from onnx import TensorProto

from onnxlut.arithmetic.floats import circular, division, exponentials
from onnxlut.arithmetic.floats.real import Real
from onnxlut.ops.floats import Results
from onnxlut.ops.math.node import HardNode
from onnxlut.ops.site import Obstacle


def quotient(node: HardNode, a: Real, divisor: str, *, exact: bool) -> Real:
    """The slow steps run on as few elements as may be: none for a constant, and before any Expand."""
    e, scope = node.e, node.site.scope
    if (constant := node.constant(divisor)) is not None:
        return division.divide_by_constant(a, constant, exact=exact)
    if expand := scope.producer(divisor, "Expand"):
        return e.op("Expand", quotient(node, a, expand.input[0], exact=exact), expand.input[1])
    if not exact and (root := scope.producer(divisor, "Sqrt")):
        return a * division.inverse_root(e.read(root.input[0]))
    return division.divide(a, e.read(divisor), exact=exact)


def _div(node: HardNode) -> Results:
    a, b = node.inputs(2)
    if node.element_type == TensorProto.DOUBLE and not node.must_be_exact:
        divisor = node.constant(b)
        if divisor is not None and ((abs(divisor) > 1e-300) & (abs(divisor) < 1e300)).all():
            return {node.output: node.f.op("Mul", a, node.f.constant(1 / divisor, TensorProto.DOUBLE))}
    return {node.output: quotient(node, node.x(), b, exact=node.must_be_exact)}


def _reciprocal(node: HardNode) -> Results:
    return {node.output: quotient(node, node.x().constant(1), node.site.source, exact=node.must_be_exact)}


def _mean(node: HardNode) -> Results:
    total = sum(map(node.e.read, node.proto.input[1:]), node.x())
    return {node.output: division.divide_by_constant(total, len(node.proto.input), exact=node.must_be_exact)}


def _pow(node: HardNode) -> Results:
    x, y = node.x(), node.inputs(2)[1]
    constant = node.constant(y)
    exponent = float(constant.item()) if constant is not None and constant.size == 1 else np.nan
    if node.must_be_exact and not (exponentials.is_multiplied_out(exponent) and exponent >= 0):
        raise Obstacle("a floor or a comparison reads it, and a general power may be a few bits off")
    if constant is None or np.isnan(exponent):
        return {node.output: exponentials.power(x, node.e.read(y))}
    result = exponentials.constant_power(x, exponent)
    widens = constant.ndim > (node.e.fact(node.site.source).rank or 0)
    return {node.output: node.e.op("Expand", result, node.f.ints(*constant.shape)) if widens else result}


def _mod(node: HardNode) -> Results:
    raise Obstacle("onnxlut has no exact remainder of floats", "cast the operands to integers")


def _each(function: Callable[[Real], Real]) -> Callable[[HardNode], Results]:
    return lambda node: {node.output: function(node.x())}


RULES: dict[tuple[str, str], Callable[[HardNode], Results]] = {
    ("", "Div"): _div,
    ("", "Reciprocal"): _reciprocal,
    ("", "Mean"): _mean,
    ("", "Pow"): _pow,
    ("", "Mod"): _mod,
    ("", "Sqrt"): _each(division.square_root),
    ("", "Exp"): _each(exponentials.exponential),
    ("", "Log"): _each(exponentials.logarithm),
    ("", "Sin"): _each(circular.sine),
    ("", "Cos"): _each(circular.cosine),
}
