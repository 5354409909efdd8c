"""Quotients, roots, powers, exponentials, logarithms, sines and cosines of floats."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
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
    e, x, (source, y) = node.e, node.x(), node.inputs(2)
    exponents, bases, exact = node.constant(y), node.constant(source), node.must_be_exact
    exponent = _only_value(exponents)
    if (
        exponents is not None
        and exponent is not None
        and (not exact or exponentials.has_exact_power(exponent))
    ):
        result = exponentials.constant_power(x, exponent, exact=exact)
        return {node.output: e.real(e.widened(result.value, exponents.shape, source))}
    if not exact:
        return {node.output: exponentials.power(x, e.read(y))}
    mantissa, octaves = math.frexp(_only_value(bases) or 0)
    if bases is None or mantissa != 0.5 or octaves == 1:
        raise Obstacle(f"{node.why_exact}, and a general power may be a few bits off")
    result = exponentials.power_of_two(e.read(y) * (octaves - 1))
    return {node.output: e.real(e.widened(result.value, bases.shape, y))}


def _only_value(constant: NDArray[Any] | None) -> float | None:
    """The finite number that fills a constant, if there is one."""
    values = np.unique(np.asarray([] if constant is None else constant, np.float64))
    return float(values[0]) if values.size == 1 and np.isfinite(values[0]) else None


def _log(node: HardNode) -> Results:
    return {node.output: exponentials.logarithm(node.x(), in_two_roundings=node.must_be_exact)}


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
    ("", "Log"): _log,
    ("", "Sin"): _each(circular.sine),
    ("", "Cos"): _each(circular.cosine),
}
