"""The Softmax op."""

from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.errors import InputError
from onnxlut.model.protos import attribute, is_op, is_unbound
from onnxlut.model.scope import Scope, node_name
from onnxlut.ops.site import Obstacle
from onnxlut.ops.softmax.site import SoftmaxSite, described


def match(scope: Scope, node: NodeProto, facts: Facts) -> SoftmaxSite | None:
    if not is_op(node, "Softmax"):
        return None
    if len(node.input) != 1 or len(node.output) != 1 or not (node.input[0] and node.output[0]):
        raise InputError(f"Softmax {node_name(node)!r} is malformed: it needs one input and one output")
    if is_unbound(node):
        obstacle = Obstacle("it is in a function that nothing calls", "remove the function")
        return SoftmaxSite(scope, node, "Softmax", obstacle=obstacle)
    flatten = scope.opset < 13
    axis = attribute(node, "axis", 1 if flatten else -1)
    rank = facts(scope, node.input[0]).rank
    if not isinstance(attribute(node, "axis"), int | None) or (rank is not None and not -rank <= axis < rank):
        raise InputError(f"Softmax {node_name(node)!r} is malformed: its input has no such axis")
    return described(SoftmaxSite(scope, node, "Softmax", node.input[0], axis, flatten), facts)
