"""Every other hard op, one node at a time, so that a spelling that no pattern knows loses its divider too."""

from collections.abc import Callable, Sequence

from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.model.protos import domain_of, op_name, optional
from onnxlut.model.scope import Scope
from onnxlut.ops.floats import FloatEmitter, FloatOp, Results
from onnxlut.ops.hard import is_hard, is_shape_arithmetic
from onnxlut.ops.lowering import Choice, Lowering
from onnxlut.ops.math import elementwise, integers, pools, quantizers, reductions
from onnxlut.ops.math.node import HardNode
from onnxlut.ops.op import Matcher
from onnxlut.ops.site import Site

Rule = Callable[[HardNode], Results]

_RULES: dict[tuple[str, str], Rule] = {**elementwise.RULES, **reductions.RULES, **pools.RULES}
_RULES |= quantizers.RULES


def _match(scope: Scope, node: NodeProto, facts: Facts) -> Site | None:
    if (domain_of(node), node.op_type) not in _RULES or not is_hard(scope, node, facts):
        return None
    if is_shape_arithmetic(scope, node, facts):
        return None
    site = Site(scope, node, op_name(node), optional(node.input, 1)[0])
    site.element_type, site.dims = facts(scope, site.source).element_type, facts(scope, site.source).dims
    return site


class Math(FloatOp[Site]):
    kind = "math"
    patterns: Sequence[Matcher[Site]] = (_match,)

    def suggests(self, node: NodeProto) -> bool:
        return (domain_of(node), node.op_type) in _RULES

    def compute(self, e: FloatEmitter, site: Site, lowering: Lowering) -> Results:
        node = HardNode(e, lowering.facts)
        if len(site.node.output) == 1 and (value := node.constant(site.output)) is not None:
            return {site.output: e.f.constant(value, e.fact(site.output).element_type or 0, "folded")}
        if site.node.op_type == "MatMulNBits":
            lowering.notice(quantizers.FLOAT_ACTIVATIONS)
        if node.is_integral:
            return integers.compute(node)
        return _RULES[domain_of(site.node), site.node.op_type](node)

    def method(self, site: Site, choice: Choice) -> str:
        return "float arithmetic" if "Softmax" in site.form else site.node.op_type
