"""Who reads a value. Consumers of its shape alone do not keep it: they can be told from the layer's input."""

from onnx import NodeProto

from onnxlut.model.protos import is_op
from onnxlut.ops.linear.fused.layer import Layer

# More than any spelling of an activation has.
_MOST_NODES = 16


def data_consumers(layer: Layer, value: str) -> list[NodeProto] | None:
    """None for an output of the graph. A convolution's shapes are not its input's, so there all count."""
    if value in layer.scope.outputs:
        return None
    return [node for node in layer.scope.consumers.get(value, []) if layer.window or not is_op(node, "Shape")]


def sole_consumer(layer: Layer, value: str) -> NodeProto | None:
    consumers = data_consumers(layer, value) or []
    return consumers[0] if len(consumers) == 1 and any(consumers[0].output[:1]) else None


def enclosed(layer: Layer, value: str, end: NodeProto) -> list[NodeProto] | None:
    """The nodes from `value` to `end`, if nothing else reads any value before the result of `end`."""
    values, found = [value], dict[int, NodeProto]()
    for name in values:
        consumers = data_consumers(layer, name)
        if not consumers or len(found) > _MOST_NODES:
            return None
        for node in consumers:
            if node is not end and id(node) not in found:
                found[id(node)] = node
                values += filter(None, node.output)
    return [*found.values(), end]


def is_only_for(layer: Layer, value: str) -> bool:
    """Whether the layer's products are all that needs `value`, which is its `x`."""
    own = {id(branch.site.node) for branch in layer.branches}
    values = [value]
    for name in values:
        consumers = data_consumers(layer, name) if name == value else layer.scope.consumers.get(name)
        if not consumers or name in layer.scope.outputs:
            return False
        for node in (node for node in consumers if id(node) not in own):
            if not is_op(node, "Reshape", "Flatten") or node.input[0] != name:
                return False
            values.append(node.output[0])
    return True
