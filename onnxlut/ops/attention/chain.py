"""The nodes on the way from the product of Q and K, through a softmax, to the product with V."""

from dataclasses import dataclass

from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import source
from onnxlut.model.flow import Flow
from onnxlut.model.protos import is_op
from onnxlut.ops.attention.operand import Tracer
from onnxlut.ops.attention.products import Product, read_product
from onnxlut.ops.site import Obstacle
from onnxlut.ops.softmax.consumers import nan_guard
from onnxlut.ops.softmax.site import SoftmaxSite

_LONGEST = 24


@dataclass
class Chain:
    product: Product
    nodes: list[NodeProto]  # Between the products, with the softmax.
    softmax: int  # Its place among them.
    mixing: Product
    shape_consumers: dict[str, list[NodeProto]]  # For a value on the way, the nodes that want only its shape.


def follow(site: SoftmaxSite, facts: Facts) -> Chain:
    walker = _Walker(site, facts)
    if site.form != "Softmax" and not walker.feeds_only(site.source, site.node):
        raise Obstacle("something else reads its scores")
    after, mixing = walker.forward(site.output)
    found = walker.back(site.source, _LONGEST)
    if found is None:
        raise Obstacle("its scores are not a MatMul followed only by scales, biases and masks")
    product, before = found
    for node, following in zip([product.node, *before], [*before, site.node], strict=True):
        decomposed = following is site.node and site.form != "Softmax"
        if not decomposed and walker.next_node(node.output[0]) is not following:
            raise Obstacle("something else reads its scores")
    return Chain(product, [*before, site.node, *after], len(before), mixing, walker.shape_consumers)


class _Walker:
    def __init__(self, site: SoftmaxSite, facts: Facts) -> None:
        self._scope, self._facts, self._tracer = site.scope, facts, Tracer(site.scope, facts)
        self._budget = _LONGEST * 8
        self.shape_consumers: dict[str, list[NodeProto]] = {}

    def next_node(self, name: str) -> NodeProto | None:
        """The one node that needs the value itself."""
        consumers = self._scope.consumers.get(name, [])
        self.shape_consumers[name] = [node for node in consumers if is_op(node, "Shape")]
        others = [node for node in consumers if not is_op(node, "Shape")]
        return others[0] if len(others) == 1 and name not in self._scope.outputs else None

    def feeds_only(self, name: str, end: NodeProto) -> bool:
        """Whether all that comes of `name` flows into `end`, as the parts of a decomposed softmax do."""
        pending, scope = [name], self._scope
        for _ in range(_LONGEST * 2):
            if not pending:
                return True
            name = pending.pop()
            if name in scope.outputs:
                return False
            pending += [
                out for node in scope.consumers.get(name, []) if node is not end for out in node.output
            ]
        return False

    def forward(self, weights: str) -> tuple[list[NodeProto], Product]:
        nodes: list[NodeProto] = []
        while len(nodes) < _LONGEST:
            node = nan_guard(self._scope, weights, self._facts) or self.next_node(weights)
            if node is None and self._scope.consumers.get(weights):
                raise Obstacle("something else reads its weights")
            if node is None:
                break
            if mixing := read_product(self._scope, node, self._facts, weights):
                return nodes, mixing
            masks = is_op(node, "Where") and len(node.input) == 3
            if not (masks or (node.input[:1] == [weights] and self._only_moves(node))):
                raise Obstacle(f"its weights go through {node.op_type}, not straight into a MatMul with V")
            nodes.append(node)
            weights = node.output[0]
        raise Obstacle("no MatMul takes its weights")

    def back(self, name: str, depth: int) -> tuple[Product, list[NodeProto]] | None:
        node = self._scope.producers.get(name)
        self._budget -= 1
        if node is None or min(self._budget, depth) < 0 or not node.input:
            return None
        if product := read_product(self._scope, node, self._facts):
            origins = (source(self._scope, operand, Flow.ROUND)[0] for operand in node.input)
            return None if any(map(self._scope.is_constant, origins)) else (product, [])
        if self._only_moves(node) or is_op(node, "Sub", "Div"):
            sources = node.input[:1]
        elif is_op(node, "Add", "Mul", "Max") and len(node.input) == 2:
            sources = node.input[:]
        else:
            sources = node.input[1:] if is_op(node, "Where") and len(node.input) == 3 else []
        for earlier in sources:
            if found := self.back(earlier, depth - 1):
                return found[0], [*found[1], node]
        return None

    def _only_moves(self, node: NodeProto) -> bool:
        tracer = self._tracer
        return is_op(node, "Reshape") or tracer.passes_on(node) or tracer.rounding_step(node) is not None
