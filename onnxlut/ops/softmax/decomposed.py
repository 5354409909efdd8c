"""Softmax written out: `e / sum(e)`, `e * (1 / sum(e))` or `exp(x - logsumexp(x))`, where `e = exp(x)`."""

from dataclasses import dataclass

from onnx import NodeProto

from onnxlut.analysis import matching
from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import ANY, either, op
from onnxlut.analysis.shapes import axes_of
from onnxlut.model.flow import Flow, flow
from onnxlut.model.protos import attribute, is_op
from onnxlut.model.scope import Scope
from onnxlut.ops.site import DECOMPOSED, Obstacle
from onnxlut.ops.softmax.site import SoftmaxSite, described

USE_THE_OP = "export it as a Softmax op"
_RESHAPING = Flow.COPY | Flow.RESHAPE | Flow.REPEAT
# Half-precision models cast the exponentials, to sum them in float32.
_EXP = op("Exp", ANY, name="exp", behind=Flow.COPY)
_INVERSE = either(op("Reciprocal", "x"), op("Div", 1, "x"), op("Pow", "x", -1))


@dataclass
class _Reduction:
    source: str
    axes: list[int] | None  # Empty for all axes, None if not constant.
    lines_up: bool | None  # Whether each result meets its own row again. None if that cannot be told.


def match(scope: Scope, node: NodeProto, facts: Facts) -> SoftmaxSite | None:
    found = _Matcher(scope, facts).normalised(node)
    if found is None or found[1].lines_up is False:
        return None
    scores, total = found
    site = SoftmaxSite(scope, node, DECOMPOSED, scores)
    if total.axes is None:
        site.obstacle = Obstacle("the axes of its sum are computed at run time", USE_THE_OP)
    elif total.lines_up is None:
        site.obstacle = Obstacle("its sum is reshaped in a way that cannot be followed", USE_THE_OP)
    elif len(total.axes) == 1:
        site.axis = total.axes[0]
    elif not total.axes or total.axes == list(range(-len(total.axes), 0)):
        site.axis, site.flatten = min(total.axes, default=0), True
    else:
        site.obstacle = Obstacle("it spans several axes that are not known to be the last", USE_THE_OP)
    return described(site, facts)


class _Matcher:
    def __init__(self, scope: Scope, facts: Facts) -> None:
        self._scope, self._facts = scope, facts

    def normalised(self, node: NodeProto) -> tuple[str, _Reduction] | None:
        """The scores that `node` gives the softmax of, and the sum that it divides by."""
        if is_op(node, "Exp") and node.input and node.output:
            return self._minus_log_sum_exp(node.input[0])
        if is_op(node, "LpNormalization") and node.input and node.output and attribute(node, "p", 2) == 1:
            exp = self._exp(node.input[0])
            along = _Reduction(node.input[0], [attribute(node, "axis", -1)], lines_up=True)
            return (exp.input[0], along) if exp else None
        if not is_op(node, "Div", "Mul") or len(node.input) != 2 or not node.output:
            return None
        a, b = node.input
        pairs = [(a, b)] if node.op_type == "Div" else [(a, self._inverted(b)), (b, self._inverted(a))]
        for numerator, denominator in pairs:
            exp = self._exp(numerator)
            total = self._reduction(denominator, "ReduceSum") if exp else None
            # Some code calls exp twice, once for each side of the fraction.
            summed = self._exp(total.source) if total else None
            if exp and total and summed and self._same(exp.input[0], summed.input[0]):
                return self._without_max(exp.input[0], total), total
        return None

    def _minus_log_sum_exp(self, name: str) -> tuple[str, _Reduction] | None:
        shift = self._producer(name, "Sub", inputs=2)
        if shift is None:
            return None
        scores, subtracted = shift.input[:2]
        if log := self._producer(subtracted, "Log"):
            total = self._reduction(log.input[0], "ReduceSum")
            exp = self._exp(total.source) if total else None
            return (scores, total) if total and exp and exp.input[0] == scores else None
        total = self._reduction(subtracted, "ReduceLogSumExp")
        return (scores, total) if total and total.source == scores else None

    def _exp(self, name: str) -> NodeProto | None:
        found = matching.match(_EXP, self._scope, name, self._facts)
        return found.nodes["exp"] if found else None

    def _producer(self, name: str, *op_types: str, inputs: int = 1) -> NodeProto | None:
        home = self._scope.home(name)
        node = home.producer(name, *op_types) if home else None
        return node if node and len(node.input) >= inputs else None

    def _same(self, a: str, b: str, depth: int = 3) -> bool:
        """Whether two values come from the same ops on the same inputs."""
        if a == b:
            return True
        ops = ("Sub", "Mul", "Div", "ReduceMax")
        x, y = self._producer(a, *ops), self._producer(b, *ops)
        if x is None or y is None or depth == 0:
            first, second = self._facts(self._scope, a), self._facts(self._scope, b)
            return first.scalar is not None and (first.scalar, first.dims) == (second.scalar, second.dims)
        alike = (x.op_type, len(x.input)) == (y.op_type, len(y.input)) and x.attribute == y.attribute
        return alike and all(self._same(p, q, depth - 1) for p, q in zip(x.input, y.input, strict=True))

    def _inverted(self, name: str) -> str:
        """The value that `name` is the reciprocal of."""
        found = matching.match(_INVERSE, self._scope, name, self._facts)
        return found.values["x"] if found else ""

    def _without_max(self, shifted: str, total: _Reduction) -> str:
        """Softmax does not see the subtraction of its own row's maximum, so that may go."""
        shift = self._producer(shifted, "Sub", inputs=2)
        peak = self._reduction(shift.input[1], "ReduceMax") if shift else None
        if shift and peak and peak.lines_up and (peak.source, peak.axes) == (shift.input[0], total.axes):
            return peak.source
        return shifted

    def _reduction(self, name: str, op_type: str) -> _Reduction | None:
        name, chain = matching.source(self._scope, name, _RESHAPING)
        node = self._producer(name, op_type)
        if node is None:
            return None
        source = node.input[0]
        axes = self._axes(node, self._facts(self._scope, source).rank)
        if axes == [] and attribute(node, "noop_with_empty_axes", 0):
            return None
        return _Reduction(source, axes, None if axes is None else self._lines_up(node, axes, chain[::-1]))

    def _axes(self, node: NodeProto, rank: int | None) -> list[int] | None:
        """Sorted, and counted from the end where the rank is known."""
        axes = axes_of(node, self._facts.inputs(self._scope, node))
        return None if axes is None else sorted({a - rank if rank and a >= 0 else a for a in axes})

    def _lines_up(self, node: NodeProto, axes: list[int], chain: list[NodeProto]) -> bool | None:
        source = self._facts(self._scope, node.input[0])
        leading = list(range(len(axes)))
        # Dropping the leading axes is harmless, since broadcasting puts them back.
        aligned: bool | None = bool(attribute(node, "keepdims", 1)) or axes in (
            leading,
            [axis - (source.rank or 0) for axis in leading] if source.rank else leading,
        )
        dropped = not attribute(node, "keepdims", 1)
        for step in chain:
            result = self._facts(self._scope, step.output[0])
            if step.op_type == "Unsqueeze":
                added = self._axes(step, source.rank)
                comparable = source.rank is not None or (added and {a < 0 for a in added + axes} != {0, 1})
                aligned = True if dropped and added == axes else False if comparable else None
                dropped = False
            elif flow(step) == Flow.RESHAPE:
                kept = [1 if i - (source.rank or 0) in axes else d for i, d in enumerate(source.dims or ())]
                aligned = True if kept and None not in kept and result.dims == tuple(kept) else None
            elif flow(step) == Flow.REPEAT and aligned:
                shape = self._producer(step.input[-1], "Shape") if step.op_type == "Expand" else None
                own_shape = shape is not None and not shape.attribute and self._is_like(shape.input[0], node)
                same = source.dims is not None and None not in source.dims and result.dims == source.dims
                aligned = True if own_shape or same else None
        return aligned

    def _is_like(self, name: str, reduction: NodeProto) -> bool:
        """Whether `name` is what the reduction reads, or the argument of that exponential."""
        exp = self._exp(reduction.input[0])
        return name == reduction.input[0] or (exp is not None and name == exp.input[0])
