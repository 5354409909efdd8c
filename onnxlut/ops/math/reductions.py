"""Means, lengths and logarithms of sums, and the softmaxes that the integer tables are too coarse for."""

from collections.abc import Callable, Sequence

from onnxlut.arithmetic.floats import division, exponentials, norms, rows
from onnxlut.arithmetic.floats.real import LARGEST, Operand, Real
from onnxlut.ops.floats import Results
from onnxlut.ops.math.node import HardNode
from onnxlut.ops.site import Obstacle

Reducer = Callable[[HardNode, Real, Sequence[int]], Real]
# Before it, a softmax's row is every dimension from its axis on.
_ONE_AXIS_OPSET = 13


def averaged(node: HardNode, total: Real, count: Operand) -> Real:
    """The mean of no values is 0, as in ONNX Runtime."""
    if isinstance(count, Real):
        return division.divide(total, count.clip(1, LARGEST), exact=node.must_be_exact)
    return division.divide_by_constant(total, count, exact=node.must_be_exact)


def mean(node: HardNode, x: Real, axes: Sequence[int]) -> Real:
    count = node.e.count(node.site.source, axes)
    total, factor = rows.shrunk_sum(x, axes, count)
    return averaged(node, total, count if factor == 1 else count * factor)


def _reduction(reducer: Reducer) -> Callable[[HardNode], Results]:
    def rule(node: HardNode) -> Results:
        x, axes, given = node.x(), node.attribute("axes", []), node.inputs(2)[1]
        if given and (axes := node.constant(given)) is None:
            raise Obstacle("its axes are computed while the model runs", "fix them with --shape")
        axes = list(map(int, axes))
        if not axes and node.attribute("noop_with_empty_axes"):
            raise Obstacle("it reduces over no axis, on which runtimes disagree")
        y = reducer(node, x, axes)
        keeps = node.attribute("keepdims", 1)
        return {node.output: y if keeps else node.e.real(node.f.over("Squeeze", y.value, axes))}

    return rule


def _softmax(function: Callable[[Real, Sequence[int]], Real]) -> Callable[[HardNode], Results]:
    def rule(node: HardNode) -> Results:
        e, x = node.e, node.x()
        if e.f.opset >= _ONE_AXIS_OPSET:
            return {node.output: function(x, [node.attribute("axis", -1)])}
        y = function(e.op("Flatten", x, axis=node.attribute("axis", 1)), [1])
        return {node.output: e.shaped_like(y, node.site.source)}

    return rule


RULES: dict[tuple[str, str], Callable[[HardNode], Results]] = {
    ("", "ReduceMean"): _reduction(mean),
    ("", "ReduceL2"): _reduction(lambda node, x, axes: norms.length(x, node.e.rows(node.site.source, axes))),
    ("", "ReduceLogSum"): _reduction(lambda _, x, axes: exponentials.logarithm(x.reduce("sum", axes))),
    ("", "ReduceLogSumExp"): _reduction(lambda _, x, axes: rows.log_sum_exp(x, axes)),
    ("", "Softmax"): _softmax(rows.softmax),
    ("", "LogSoftmax"): _softmax(rows.log_softmax),
}
