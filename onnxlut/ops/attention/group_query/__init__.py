"""ONNX Runtime's GroupQueryAttention: one custom op under `fused`, and decomposed otherwise."""

from dataclasses import dataclass

from onnx import NodeProto, TensorProto

from onnxlut.analysis.facts import Facts
from onnxlut.model.protos import MICROSOFT, is_op, op_name
from onnxlut.model.scope import Scope
from onnxlut.ops.attention.group_query.decomposition import decompose
from onnxlut.ops.attention.group_query.node import GroupQuery
from onnxlut.ops.attention.steps import with_decomposition
from onnxlut.ops.softmax.site import SoftmaxSite


@dataclass(kw_only=True)
class GroupQuerySite(SoftmaxSite):
    op: GroupQuery


def match(scope: Scope, node: NodeProto, facts: Facts) -> SoftmaxSite | None:
    if not is_op(node, "GroupQueryAttention", domain=MICROSOFT):
        return None
    op = GroupQuery(scope, node, facts)
    site = GroupQuerySite(scope, node, op_name(node), element_type=op.type, op=op)
    masks = {"additive": op.given["bias"], "causal": op.causal, "window": op.window > 0, "lengths": True}
    site.masks = [kind for kind, present in masks.items() if present]
    site.dims = (None, op.heads or None, None, None)
    site.whole_for = ("fused",) if op.type in (TensorProto.FLOAT, TensorProto.FLOAT16) else ()
    return with_decomposition(site, op.check, lambda f: decompose(f, op))
