"""Layer and RMS norms as exporters spell them. A site is found from the node that scales the row.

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

_SQUARE = either(op("Pow", "squared", 2), op("Mul", "squared", "squared"))
_VARIANCE = op("Add", op("ReduceMean", _SQUARE, name="mean"), "epsilon")
_ROOT = op("Sqrt", _VARIANCE)
_INVERSE = either(op("Div", 1, _ROOT), op("Reciprocal", _ROOT), op("Pow", _VARIANCE, -0.5))
_SCALED = either(op("Div", "x", _ROOT), op("Mul", "x", _INVERSE))
_CENTRED = op("Sub", "x", op("ReduceMean", "x", name="mean"))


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
        if not (consumer and is_op(consumer, op_type) and len(others) == 1 and scope.is_constant(others[0])):
            return
        if facts(scope, others[0]).rank != len(site.axes):
            return
        setattr(site, role, others[0])
        site.node = last = consumer
