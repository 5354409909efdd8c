"""Telling attention from other uses of softmax, by the products on either side."""

from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import MOST_NODES, source, upstream
from onnxlut.analysis.references import follow
from onnxlut.model.flow import Flow, flow
from onnxlut.model.scope import Scope
from onnxlut.ops.site import Site

PRODUCTS = ("MatMul", "FusedMatMul", "Einsum", "Gemm", "MatMulInteger", "QLinearMatMul")
TO_VALUES = Flow.LAYOUT | Flow.SLICE | Flow.ROUND | Flow.SCALE | Flow.MASK | Flow.BOUND
_TO_SCORES = TO_VALUES | Flow.SHIFT | Flow.SQUASH | Flow.JOIN
_MASKS = {Flow.SHIFT: "additive", Flow.MASK: "where"}


def role(site: Site, facts: Facts) -> tuple[bool, list[str]]:
    """Whether the site is attention, and its kinds of mask."""
    scope = site.scope
    paths = upstream(scope, site.source, _TO_SCORES)
    path = next((p for p in paths if p[-1].op_type in PRODUCTS and not _has_weights(scope, p[-1])), None)
    uses = follow(facts.scopes, scope, site.output, lambda node: flow(node) & TO_VALUES, MOST_NODES)
    product = next((use for use in uses if use.node.op_type in PRODUCTS), None)
    attention = product is not None and (path is not None or not _has_weights(product.scope, product.node))
    if path is None:  # Outside attention an Add is more often a bias.
        node = scope.producer(site.source, "Where", *(["Add"] if attention else []))
        path = [node] if node else []
    return attention, sorted({_MASKS[flow(node)] for node in path if flow(node) in _MASKS})


def _has_weights(scope: Scope, product: NodeProto) -> bool:
    operands = product.input[:4:3] if product.op_type == "QLinearMatMul" else product.input[:2]
    return any(scope.is_constant(source(scope, name, Flow.LAYOUT | Flow.ROUND)[0]) for name in operands)
