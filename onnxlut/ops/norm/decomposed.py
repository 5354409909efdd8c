"""Layer and RMS norms as exporters spell them. A site is found from the node that scales the row,
or in TensorFlow's spelling from its last sum.

Other spellings, such as an L2 norm's, lose their hard ops one at a time in `ops/math`.
"""

from onnx import NodeProto, TensorProto

from onnxlut.analysis import matching
from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import either, op
from onnxlut.analysis.shapes import axes_of
from onnxlut.model.flow import Flow
from onnxlut.model.protos import attribute, is_op
from onnxlut.model.scope import Scope
from onnxlut.ops.floats import described
from onnxlut.ops.norm.site import NormSite
from onnxlut.ops.site import DECOMPOSED

_MEANS = "ReduceMean GlobalAveragePool"
_SQUARE = either(op("Pow", "squared", 2), op("Mul", "squared", "squared"))
_VARIANCE = op("Add", op(_MEANS, _SQUARE, name="mean"), "epsilon")
_ROOT = op("Sqrt", _VARIANCE)
_INVERSE = either(op("Div", 1, _ROOT), op("Reciprocal", _ROOT), op("Pow", _VARIANCE, -0.5))
_SCALED = either(op("Div", "x", _ROOT), op("Mul", "x", _INVERSE))
_MEAN = op(_MEANS, "x", name="mean")
_CENTRED = op("Sub", "x", either(_MEAN, op("Identity", _MEAN)))  # StopGradient is exported as Identity.
# TensorFlow's is `x * slope + (bias - mean * slope)`, where `slope` is the inverse times the gain.
_FOLDED = op(
    "Add",
    op("Mul", "x", "slope"),
    either(op("Sub", "bias", op("Mul", _MEAN, "slope")), op("Mul", op("Neg", _MEAN), "slope")),
)
_SLOPE = either(_INVERSE, op("Mul", _INVERSE, "gain"))


def match_folded(scope: Scope, node: NodeProto, facts: Facts) -> NormSite | None:
    if not is_op(node, "Add") or not node.output:
        return None
    for outer in matching.all_matches(_FOLDED, scope, node.output[0], facts):
        x, axes = outer.values["x"], _axes(scope, outer.nodes["mean"], facts)
        for inner in matching.all_matches(_SLOPE, scope, outer.values["slope"], facts):
            gain, bias = inner.values.get("gain", ""), outer.values.get("bias", "")
            epsilon = matching.scalar(scope, inner.values["epsilon"], facts)
            if epsilon is None or not axes or _axes(scope, inner.nodes["mean"], facts) != axes:
                continue
            stored = all(_is_vector(scope, name, axes, facts) for name in (gain, bias) if name)
            if stored and _before_centring(scope, inner.values["squared"], axes, facts) == x:
                site = NormSite(scope, node, DECOMPOSED, x, axes=axes, gain=gain, bias=bias, epsilon=epsilon)
                site.axis, site.flatten = axes[0], len(axes) > 1
                return described(site, facts)
    return None


def match(scope: Scope, node: NodeProto, facts: Facts) -> NormSite | None:
    if not is_op(node, "Div", "Mul") or not node.output:
        return None
    for found in matching.all_matches(_SCALED, scope, node.output[0], facts):
        epsilon = matching.scalar(scope, found.values["epsilon"], facts)
        axes = _axes(scope, found.nodes["mean"], facts)
        if epsilon is None or not axes:
            continue
        x, squared = (_uncast(scope, found.values[name], facts) for name in ("x", "squared"))
        # Some exporters take the mean from the row twice, once for each use.
        before, again = (_before_centring(scope, value, axes, facts) for value in (x, squared))
        if x == squared or (before and before == again):
            norm = "layer" if before else "rms"
            site = NormSite(scope, node, DECOMPOSED, before or x, norm=norm, axes=axes, epsilon=epsilon)
            site.axis, site.flatten = axes[0], len(axes) > 1
            _take_gain_and_bias(site, facts)
            return described(site, facts)
    return None


def _axes(scope: Scope, mean: NodeProto, facts: Facts) -> tuple[int, ...]:
    """Counted from the end where the rank allows. Empty unless they are constant and kept."""
    inputs = facts.inputs(scope, mean)
    if is_op(mean, "GlobalAveragePool"):  # As tf2onnx writes a mean over the last axes.
        return tuple(range(2 - (inputs[0].rank or 2), 0))
    axes = (axes_of(mean, inputs) or []) if attribute(mean, "keepdims", 1) else []
    return tuple(sorted(axis if axis < 0 else axis - (inputs[0].rank or 0) for axis in axes))


def _uncast(scope: Scope, value: str, facts: Facts) -> str:
    """Behind the casts that widen it, or that change nothing."""
    behind, _ = matching.source(scope, value, Flow.COPY)
    before, after = (facts(scope, name).element_type for name in (behind, value))
    widens = before in (TensorProto.FLOAT16, TensorProto.BFLOAT16) and after == TensorProto.FLOAT
    return behind if widens or (before and before == after) else value


def _before_centring(scope: Scope, value: str, axes: tuple[int, ...], facts: Facts) -> str:
    found = matching.match(_CENTRED, scope, value, facts)
    return found.values["x"] if found and _axes(scope, found.nodes["mean"], facts) == axes else ""


def _is_vector(scope: Scope, name: str, axes: tuple[int, ...], facts: Facts) -> bool:
    """Whether it is stored, and has the rank of a row."""
    return scope.is_constant(name) and facts(scope, name).rank == len(axes)


def _take_gain_and_bias(site: NormSite, facts: Facts) -> None:
    """Move the site's end past a product and then a sum with a stored vector."""
    scope, last = site.scope, site.node
    while (cast := scope.only_consumer(last.output[0])) and is_op(cast, "Cast"):
        if attribute(cast, "to") != facts.float_type(scope, last.output[0]):
            break
        last = cast
    for op_type, role in ("Mul", "gain"), ("Add", "bias"):
        consumer = scope.only_consumer(last.output[0])
        others = [name for name in consumer.input if name != last.output[0]] if consumer else []
        if not (consumer and is_op(consumer, op_type) and len(others) == 1):
            return
        if not _is_vector(scope, others[0], site.axes, facts):
            return
        setattr(site, role, others[0])
        site.node = last = consumer
