"""Exponentials that are summed and normalised in some way that is not a softmax we can replace."""

from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import nearest
from onnxlut.model.flow import Flow
from onnxlut.model.protos import is_op
from onnxlut.model.scope import Scope
from onnxlut.ops.site import DECOMPOSED, Obstacle
from onnxlut.ops.softmax.consumers import LOGARITHM
from onnxlut.ops.softmax.decomposed import USE_THE_OP
from onnxlut.ops.softmax.site import SoftmaxSite

_RESHAPING = Flow.LAYOUT | Flow.REPEAT
_ADJUSTING = _RESHAPING | Flow.SHIFT | Flow.SCALE | Flow.MASK | Flow.BOUND


def _summed_exp(scope: Scope, name: str, through: Flow) -> NodeProto | None:
    total = nearest(scope, name, "ReduceSum", through)
    return nearest(scope, total.input[0], "Exp", through) if total else None


def match(scope: Scope, node: NodeProto, facts: Facts) -> SoftmaxSite | None:
    """The two forms that are softmax for certain: `(e @ v) / sum(e)` and `x - log(sum(exp(x)))`."""
    if not is_op(node, "Div", "Sub") or len(node.input) != 2 or not node.output:
        return None
    first, second = node.input
    if node.op_type == "Div":
        exp, product = _summed_exp(scope, second, _RESHAPING), scope.producer(first, "MatMul", "Einsum")
        if exp and product and any(nearest(scope, name, "Exp", _RESHAPING) is exp for name in product.input):
            obstacle = Obstacle("it is normalised after the product with V", USE_THE_OP)
            return SoftmaxSite(scope, node, DECOMPOSED, attention=True, obstacle=obstacle)
        return None
    log = scope.producer(second, "Log")
    exp = _summed_exp(scope, log.input[0], _RESHAPING) if log else scope.producer(second, "ReduceLogSumExp")
    consumer = scope.only_consumer(node.output[0])
    if exp and exp.input[0] == first and not (consumer and is_op(consumer, "Exp")):
        return SoftmaxSite(scope, node, f"LogSoftmax, {DECOMPOSED}", obstacle=Obstacle(*LOGARITHM))
    return None


def resembles_softmax(scope: Scope, node: NodeProto) -> bool:
    """Whether `node` divides by something made from a sum of exponentials."""
    divides = is_op(node, "Div", "Reciprocal") and bool(node.input)
    return divides and _summed_exp(scope, node.input[-1], _ADJUSTING) is not None
