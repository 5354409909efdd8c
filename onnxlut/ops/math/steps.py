"""Whether a value may reach a floor or a comparison, where one bit too few is a whole step."""

from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.analysis.references import ValueRef, crossings, plain_consumers
from onnxlut.model.flow import Flow, data_inputs, data_outputs, flow
from onnxlut.model.marks import read_mark
from onnxlut.model.protos import FLOAT_TYPES, MICROSOFT, OUR_DOMAIN, domain_of, is_op, op_name
from onnxlut.model.scope import Scope

# Their results jump, often at the very values that an exact quotient has.
_STEPS = (
    *("Floor", "Ceil", "Round", "Sign", "Mod", "Range"),
    *("Equal", "Less", "Greater", "LessOrEqual", "GreaterOrEqual"),
)
# After these, no value is exact anyway.
_BLURS = (
    *(
        "Shape",
        "Size",
        "MatMul",
        "Gemm",
        "Conv",
        "Einsum",
        "Softmax",
        "FusedMatMul",
        "FusedGemm",
        "FusedConv",
    ),
    *("MatMulNBits", "QuantizeLinear", "DynamicQuantizeLinear"),
)
_MOST_VALUES = 1024


def step_after(scope: Scope, name: str, facts: Facts) -> str:
    """Why the value must be exact, or "" if it need not be."""
    refs = [ValueRef(scope, name)]
    seen = set(refs)
    for ref in refs:
        if len(seen) > _MOST_VALUES:
            return "too much is computed from it to rule out a floor or a comparison"
        onward = [crossing.ref for crossing in crossings(ref, facts.scopes)]
        for node in plain_consumers(ref, facts.scopes):
            if read_mark(node) or domain_of(node) == OUR_DOMAIN:  # It is approximate already.
                continue
            if domain_of(node) not in ("", MICROSOFT):
                return f"{op_name(node)} reads it, which may hold a floor or a comparison"
            if _jumps(ref, node, facts):
                return f"a floor or a comparison reads it, in {op_name(node)}"
            if node.op_type not in _BLURS and ref.name in data_inputs(node):
                onward += map(ref.beside, data_outputs(node))
        refs += [value for value in dict.fromkeys(onward) if value not in seen]
        seen.update(onward)
    return ""


def _jumps(ref: ValueRef, node: NodeProto, facts: Facts) -> bool:
    if is_op(node, "Resize", "Upsample"):  # Scales decide sizes.
        return ref.name in node.input[1:]
    if is_op(node, "OneHot"):
        return ref.name in node.input[:2]
    if is_op(node, "CastLike"):
        return ref.name == node.input[0] and facts(ref.scope, node.input[-1]).element_type not in FLOAT_TYPES
    return node.op_type in _STEPS or (is_op(node, "Cast") and flow(ref.bound(node)) == Flow.ROUND)
