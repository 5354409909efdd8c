"""What reads a softmax, where that bears on replacing it."""

from onnx import NodeProto

from onnxlut.model.facts import Facts
from onnxlut.model.flow import Flow
from onnxlut.model.matching import downstream, match, op
from onnxlut.model.scope import Scope
from onnxlut.ops.site import Site

LOGARITHM = (
    "it gives logarithms, and the tables round small probabilities to 0",
    "if only the ranking matters, output the logits before it",
)
_GUARD = op("Where", op("IsNaN", "weights"), 0, "weights")


def feeds_a_logarithm(site: Site) -> bool:
    return any(node.op_type == "Log" for node in downstream(site.scope, site.output, Flow.MOVE))


def nan_guard(scope: Scope, weights: str, facts: Facts) -> NodeProto | None:
    """`Where(IsNaN(w), 0, w)`, which has nothing to do once the tables give zeros."""
    readers = scope.readers.get(weights, [])
    if weights in scope.outputs or len(readers) != 2:
        return None
    for where in filter(lambda node: node.output, readers):
        found = match(_GUARD, scope, where.output[0], facts)
        if found and found.values["weights"] == weights and scope.only_reader(where.input[0]) is where:
            return where
    return None
