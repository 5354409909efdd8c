"""GELU, SiLU and the other smooth activations, as sums and products."""

from collections.abc import Sequence

from onnx import NodeProto

from onnxlut.ops.activation import decomposed, single
from onnxlut.ops.activation.site import ActivationSite
from onnxlut.ops.floats import FloatEmitter, FloatOp, Results
from onnxlut.ops.lowering import Choice, Lowering
from onnxlut.ops.op import Matcher


class Activation(FloatOp[ActivationSite]):
    kind = "activation"
    patterns: Sequence[Matcher[ActivationSite]] = (decomposed.match, single.match)

    def suggests(self, node: NodeProto) -> bool:
        return single.is_activation(node)

    def compute(self, e: FloatEmitter, site: ActivationSite, lowering: Lowering) -> Results:
        x = e.read(site.source)
        y = site.apply(x + e.read(site.bias) if site.bias else x)
        return {site.output: e.real(e.widened(y.value, site.shape, site.source))}

    def method(self, site: ActivationSite, choice: Choice) -> str:
        return site.function
