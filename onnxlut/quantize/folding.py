"""Where a rotation costs nothing: from attention's V to its output projection.

Attention mixes the rows of V and keeps each head's channels apart. So rotating blocks within a head, in V's
weights and bias, gives the output projection a rotated input.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from onnx import NodeProto

from onnxlut.analysis.fact import Array
from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import ANY, either, match, op
from onnxlut.model.protos import attribute, is_op
from onnxlut.quantize.candidates import Candidate

_PRODUCT = op("MatMul", name="product")
_VALUES = either(op("Add", _PRODUCT, "bias", name="add"), _PRODUCT)
_HEADS = op("Transpose", op("Reshape", _VALUES, name="split"))
_ATTENDED = op("Reshape", op("Transpose", op("MatMul", ANY, _HEADS), name="joined"))


@dataclass(frozen=True)
class Values:
    """V's projection, and the Add of its bias."""

    product: Candidate
    head_size: int
    add: NodeProto | None
    bias: Array | None


def values_behind(c: Candidate, by_node: Mapping[int, Candidate], facts: Facts) -> Values | None:
    """If the input of `c` is attention's result, and nothing else sees a value on the way from V."""
    scope = c.scope
    found = match(_ATTENDED, scope, c.node.input[0], facts) if is_op(c.node, "MatMul") else None
    product = by_node.get(id(found.nodes["product"])) if found else None
    if found is None or product is None or product.scope is not scope:
        return None
    for node in found.covered:
        consumers = [n for n in scope.consumers[node.output[0]] if not is_op(n, "Shape")]
        private = len(consumers) == 1 and list(consumers[0].input).count(node.output[0]) == 1
        in_order = node.op_type != "Transpose" or attribute(node, "perm") == [0, 2, 1, 3]
        if not (private and in_order) or node.output[0] in scope.outputs:
            return None
    split, joined = (facts(scope, found.nodes[name].output[0]) for name in ("split", "joined"))
    heads, size, width = split.size(2), split.size(3), c.weight.dims[0]
    if not (heads and size and heads * size == width == product.weight.dims[1]) or joined.size(2) != heads:
        return None
    bias = facts.value(scope, found.values.get("bias", ""))
    if "add" in found.nodes and (bias is None or bias.shape != (width,)):
        return None
    return Values(product, size, found.nodes.get("add"), bias)
