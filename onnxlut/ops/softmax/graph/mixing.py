"""Whether a softmax's result is only ever weights in a product with V."""

from onnx import NodeProto, TensorProto

from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import MOST_NODES
from onnxlut.model.flow import Flow, data_inputs, flow
from onnxlut.model.protos import attribute, is_op
from onnxlut.model.scope import Scope
from onnxlut.ops.softmax.consumers import nan_guard
from onnxlut.ops.softmax.roles import PRODUCTS, TO_VALUES
from onnxlut.ops.softmax.site import SoftmaxSite


def only_mixes(site: SoftmaxSite, facts: Facts) -> bool:
    return site.attention and bool(_path(site, facts))


def direct_mixing(site: SoftmaxSite, facts: Facts) -> NodeProto | None:
    """The MatMul whose rows are the site's own rows, in float32, mixed with a matrix.

    None too where its rows are known to be longer than the weights', and so dearer to scale, or where a Shape
    node reads the weights, since that would keep the softmax in the model.
    """
    *between, product = _path(site, facts)
    weights = between[-1].output[0] if between else site.output
    guard = nan_guard(site.scope, site.output, facts)
    unchanged = all(node is guard or _copies(node) for node in between)
    values = [site.output, *(node.output[0] for node in between)]
    if any(is_op(node, "Shape") for name in values for node in site.scope.consumers[name]):
        return None
    in_float = site.element_type == site.result_type == TensorProto.FLOAT
    if not (unchanged and in_float and is_op(product, "MatMul") and product.input[1:] != [weights]):
        return None
    v = facts(site.scope, product.input[-1])
    keys, width = v.size(-2), v.size(-1)
    return product if (v.rank or 0) >= 2 and not (keys and width and keys < width) else None


def _copies(node: NodeProto) -> bool:
    return flow(node) == Flow.COPY and attribute(node, "to") in (None, TensorProto.FLOAT)


def _path(site: SoftmaxSite, facts: Facts) -> list[NodeProto]:
    """The nodes from the site to a product, each the only consumer of the last. Empty if there are none."""
    scope, value, path = site.scope, site.output, list[NodeProto]()
    while len(path) < MOST_NODES:
        node = (None if path else nan_guard(scope, value, facts)) or data_consumer(scope, value)
        if node is None or value not in data_inputs(node):
            break
        path.append(node)
        if node.op_type in PRODUCTS:
            return path
        if not flow(node) & TO_VALUES or any(_is_read(scope, name) for name in node.output[1:] if name):
            break
        value = node.output[0]
    return []


def _is_read(scope: Scope, name: str) -> bool:
    return bool(scope.consumers.get(name)) or name in scope.outputs


def data_consumer(scope: Scope, name: str) -> NodeProto | None:
    """The one node that needs more of a value than its shape."""
    consumers = [node for node in scope.consumers.get(name, []) if not is_op(node, "Shape")]
    return consumers[0] if len(consumers) == 1 and name not in scope.outputs else None
