"""Norms that are one node: the standard ops, and Microsoft's fused and Skip forms."""

from collections.abc import Callable

from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.model.protos import MICROSOFT, attribute, domain_of, op_name, optional
from onnxlut.model.scope import Scope
from onnxlut.ops.floats import described
from onnxlut.ops.norm.site import NormSite
from onnxlut.ops.site import INFER_SHAPES, Obstacle

_MICROSOFT_EPSILON = 1e-12


def _trailing(site: NormSite, facts: Facts) -> None:
    node, rank = site.node, facts(site.scope, site.source).rank
    _, site.gain, site.bias = optional(node.input, 3)
    if site.norm == "layer":
        _, site.mean_output, site.inverse_output = optional(node.output, 3)
    else:
        site.inverse_output = optional(node.output, 2)[1]
    axis = attribute(node, "axis", -1)
    if axis >= 0 and rank is None:
        site.obstacle = Obstacle("its axis counts from the front, and its rank is unknown", INFER_SHAPES)
    elif not -(rank or 32) <= axis < (rank or 0):
        site.obstacle = Obstacle("its axis is out of range")
    else:
        site.axis = axis if axis < 0 else axis - (rank or 0)
        site.axes, site.flatten = tuple(range(site.axis, 0)), site.axis != -1


def _skip(site: NormSite, facts: Facts) -> None:
    inputs = optional(site.node.input, 5)
    _, skip, site.gain, *rest = inputs
    site.bias, offset = rest if site.norm == "layer" else ("", rest[0])
    site.addends = tuple(filter(None, (skip, offset)))
    _, site.mean_output, site.inverse_output, site.sum_output = optional(site.node.output, 4)
    site.epsilon = attribute(site.node, "epsilon", _MICROSOFT_EPSILON)


def _embedding(site: NormSite, facts: Facts) -> None:
    _, _, site.source, _, _, site.gain, site.bias = optional(site.node.input, 7)
    site.sum_output = optional(site.node.output, 3)[2]
    site.epsilon = attribute(site.node, "epsilon", _MICROSOFT_EPSILON)


def _channels(site: NormSite, facts: Facts) -> None:
    _, site.gain, site.bias = optional(site.node.input, 3)
    site.axis = 1
    if attribute(site.node, "training_mode") or any(site.node.output[1:]):
        site.obstacle = Obstacle("it is in training mode", "export the model for inference")
    elif facts(site.scope, site.source).rank == 1 or attribute(site.node, "spatial") == 0:
        site.obstacle = Obstacle("it has no axis of channels")


def _length(site: NormSite, facts: Facts) -> None:
    site.axis, site.epsilon = attribute(site.node, "axis", -1), 0
    site.axes, site.norm = (site.axis,), "l1" if attribute(site.node, "p") == 1 else "l2"


def _mean_variance(site: NormSite, facts: Facts) -> None:
    """Its 1e-9 is added to the deviation, not to the variance. ONNX Runtime leaves it out."""
    site.axes, site.epsilon = tuple(attribute(site.node, "axes", [0, 2, 3])), 1e-18
    if not 0 <= attribute(site.node, "epsilon", 0) < 2e-9:
        site.obstacle = Obstacle("it adds an epsilon of its own to the deviation")
    if site.scope.opset < 9:
        site.obstacle = Obstacle("it is the experimental op from before opset 9", "export at a newer opset")


_FORMS: dict[tuple[str, str], tuple[str, Callable[[NormSite, Facts], None]]] = {
    ("", "LayerNormalization"): ("layer", _trailing),
    ("", "RMSNormalization"): ("rms", _trailing),
    ("", "SimplifiedLayerNormalization"): ("rms", _trailing),
    ("", "GroupNormalization"): ("group", _channels),
    ("", "InstanceNormalization"): ("instance", _channels),
    ("", "BatchNormalization"): ("batch", _channels),
    ("", "LpNormalization"): ("l2", _length),
    ("", "MeanVarianceNormalization"): ("layer", _mean_variance),
    (MICROSOFT, "SkipLayerNormalization"): ("layer", _skip),
    (MICROSOFT, "SkipSimplifiedLayerNormalization"): ("rms", _skip),
    (MICROSOFT, "EmbedLayerNormalization"): ("embedding", _embedding),
    (MICROSOFT, "QEmbedLayerNormalization"): ("embedding", _embedding),
}


def is_norm(node: NodeProto) -> bool:
    return (domain_of(node), node.op_type) in _FORMS


def match(scope: Scope, node: NodeProto, facts: Facts) -> NormSite | None:
    if not is_norm(node) or not node.input:
        return None
    norm, read = _FORMS[domain_of(node), node.op_type]
    epsilon = attribute(node, "epsilon", 1e-5)
    site = NormSite(scope, node, op_name(node), node.input[0], norm=norm, epsilon=epsilon)
    read(site, facts)
    if node.op_type == "QEmbedLayerNormalization":
        site.element_type = site.result_type = facts.float_type(scope, node.input[8])
        return site
    return described(site, facts)
