"""Telling attention from other uses of softmax, by the products on either side."""

from onnx import NodeProto

from onnxlut.analysis.matching import downstream, source, upstream
from onnxlut.model.flow import Flow, flow
from onnxlut.model.scope import Scope
from onnxlut.ops.site import Site

_PRODUCTS = ("MatMul", "FusedMatMul", "Einsum", "Gemm", "MatMulInteger", "QLinearMatMul")
_TO_VALUES = Flow.LAYOUT | Flow.SLICE | Flow.ROUND | Flow.SCALE | Flow.MASK | Flow.BOUND
_TO_SCORES = _TO_VALUES | Flow.SHIFT | Flow.SQUASH | Flow.JOIN
_MASKS = {Flow.SHIFT: "additive", Flow.MASK: "where"}


def role(site: Site) -> tuple[bool, list[str]]:
    """Whether the site is attention, and its kinds of mask."""
    scope = site.scope
    paths = upstream(scope, site.source, _TO_SCORES)
    path = next((p for p in paths if p[-1].op_type in _PRODUCTS and not _has_weights(scope, p[-1])), None)
    product = next((n for n in downstream(scope, site.output, _TO_VALUES) if n.op_type in _PRODUCTS), None)
    attention = product is not None and (path is not None or not _has_weights(scope, product))
    if path is None:  # Outside attention an Add is more often a bias.
        node = scope.producer(site.source, "Where", *(["Add"] if attention else []))
        path = [node] if node else []
    return attention, sorted({_MASKS[flow(node)] for node in path if flow(node) in _MASKS})


def _has_weights(scope: Scope, product: NodeProto) -> bool:
    operands = product.input[:4:3] if product.op_type == "QLinearMatMul" else product.input[:2]
    return any(scope.is_constant(source(scope, name, Flow.LAYOUT | Flow.ROUND)[0]) for name in operands)
