"""Norms of every kind, with one inverse root for each row and no quotient."""

from collections.abc import Sequence

from onnx import NodeProto

from onnxlut.model.protos import is_op
from onnxlut.ops.floats import FloatEmitter, FloatOp, Results
from onnxlut.ops.lowering import Choice, Lowering
from onnxlut.ops.norm import decomposed, single, standard_ops
from onnxlut.ops.norm.site import NormSite
from onnxlut.ops.op import Matcher


class Norm(FloatOp[NormSite]):
    kind = "norm"
    patterns: Sequence[Matcher[NormSite]] = (single.match, decomposed.match, decomposed.match_folded)

    def suggests(self, node: NodeProto) -> bool:
        return single.is_norm(node) or is_op(node, "ReduceMean", "GlobalAveragePool")

    def compute(self, e: FloatEmitter, site: NormSite, lowering: Lowering) -> Results:
        return standard_ops.compute(e, site)

    def method(self, site: NormSite, choice: Choice) -> str:
        return f"{site.norm} norm"
