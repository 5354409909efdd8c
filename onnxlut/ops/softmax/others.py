"""Ops that compute a softmax which stays. They are named, so that none is missed without a word."""

from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.model.protos import MICROSOFT, OUR_DOMAIN, attribute, domain_of, op_name
from onnxlut.model.scope import Scope
from onnxlut.ops.site import EXPORT_UNFUSED, Obstacle
from onnxlut.ops.softmax.consumers import LOGARITHM
from onnxlut.ops.softmax.site import SoftmaxSite

_OBSTACLES = {
    ("", "LogSoftmax"): LOGARITHM,
    ("", "SoftmaxCrossEntropyLoss"): (LOGARITHM[0], "export the model without its loss"),
}
_INSIDE = ("MoE", "QMoE", "MoEPacked", "AttnLSTM", "BeamSearch", "WhisperBeamSearch", "Sampling")
_OBSTACLES.update({(MICROSOFT, op): ("it is inside a fused op", "export without that op") for op in _INSIDE})


def suggests_softmax(node: NodeProto) -> bool:
    name = node.op_type.lower()
    by_name = "softmax" in name or ("attention" in name and "linearattention" not in name)
    return domain_of(node) != OUR_DOMAIN and (by_name or (domain_of(node), node.op_type) in _OBSTACLES)


def transforms_by_softmax(node: NodeProto) -> bool:
    return bool(node.domain and attribute(node, "post_transform", b"").startswith(b"SOFTMAX"))


def match(scope: Scope, node: NodeProto, facts: Facts) -> SoftmaxSite | None:
    if transforms_by_softmax(node):
        obstacle = Obstacle("it is the op's post_transform", "set that to NONE and add a Softmax op")
        return SoftmaxSite(scope, node, f"{node.domain}.{node.op_type}", obstacle=obstacle)
    if not suggests_softmax(node):
        return None
    domain, attention = domain_of(node), "attention" in node.op_type.lower()
    unknown = (
        ("onnxlut cannot decompose this op", EXPORT_UNFUSED)
        if domain == MICROSOFT
        else ("its name suggests softmax, but onnxlut does not know the op", "export it as standard ops")
    )
    site = SoftmaxSite(scope, node, op_name(node), attention=attention)
    site.obstacle = Obstacle(*_OBSTACLES.get((domain, node.op_type), unknown))
    if "softmax" in node.op_type.lower() and node.input:
        fact = facts(scope, node.input[0])
        site.element_type, site.dims = fact.element_type, fact.dims
        site.axis = attribute(node, "axis", 1 if not domain and scope.opset < 13 else -1)
    return site
