"""Products with 8-bit weights, whose activations are quantized row by row with no divider."""

from onnx import NodeProto

from onnxlut.ops.linear import site as sites
from onnxlut.ops.linear import standard_ops
from onnxlut.ops.linear.gelu_bias import keep_bias_from_gelu
from onnxlut.ops.linear.site import LinearSite
from onnxlut.ops.lowering import Choice, Lowering
from onnxlut.ops.op import Op, Role
from onnxlut.ops.site import Obstacle

# The first with GatherElements, and with axes counted from the end.
OLDEST_OPSET = 11


class Linear(Op[LinearSite]):
    kind = sites.KIND
    role = Role.QUANTIZED
    patterns = (sites.find,)

    def suggests(self, node: NodeProto) -> bool:
        return sites.suggests(node)

    def oldest_opset(self, site: LinearSite, backend: str) -> int:
        return OLDEST_OPSET

    def lower(self, lowering: Lowering, site: LinearSite, choice: Choice) -> None:
        if site.window:
            raise Obstacle("only the fused back end multiplies a convolution in 8 bits")
        standard_ops.lower(lowering, site)
        keep_bias_from_gelu(lowering, site)

    def method(self, site: LinearSite, choice: Choice) -> str:
        return "8-bit rows" + (f", rotated by {block}" if (block := site.weights.rotation) else "")
