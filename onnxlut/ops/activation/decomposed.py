"""GELU and SiLU as exporters spell them. A site is found from its Erf, Tanh or Sigmoid."""

import math

from onnx import NodeProto

from onnxlut.analysis import matching
from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import Near, Pattern, either, op
from onnxlut.model.protos import is_op
from onnxlut.model.scope import Scope
from onnxlut.ops.activation.site import ActivationSite
from onnxlut.ops.floats import described
from onnxlut.ops.site import DECOMPOSED

_MOST_STEPS_AFTER = 3


def _near(value: float) -> Near:
    """As close as float16 comes."""
    return Near(value, 2.0**-11)


def _product(a: Pattern, b: Pattern, c: Pattern) -> Pattern:
    return either(op("Mul", op("Mul", a, b), c), op("Mul", op("Mul", a, c), b), op("Mul", op("Mul", b, c), a))


def _gelu(squashed: Pattern) -> Pattern:
    gate = op("Add", squashed, 1)
    return either(_product("x", gate, 0.5), op("Div", op("Mul", "x", gate), 2))


_CUBIC, _SLOPE = _near(0.044715), _near(math.sqrt(2 / math.pi))
_CUBE_TERM = either(
    op("Mul", either(op("Pow", "x", 3), _product("x", "x", "x")), _CUBIC),
    op("Mul", _product("x", "x", _CUBIC), "x"),
)
_SQUARE_TERM = either(_product("x", "x", _CUBIC), op("Mul", op("Pow", "x", 2), _CUBIC))
_TANH_INPUT = either(
    op("Mul", op("Add", "x", _CUBE_TERM), _SLOPE), _product("x", _SLOPE, op("Add", _SQUARE_TERM, 1))
)
_ERF_INPUT = either(op("Div", "x", _near(math.sqrt(2))), op("Mul", "x", _near(math.sqrt(0.5))))
_FORMS = {
    "Erf": ("gelu", _gelu(op("Erf", _ERF_INPUT, name="core"))),
    "Tanh": ("gelu_tanh", _gelu(op("Tanh", _TANH_INPUT, name="core"))),
    "Sigmoid": ("silu", op("Mul", "x", op("Sigmoid", either("x", op("Mul", "x", "slope")), name="core"))),
}


def match(scope: Scope, node: NodeProto, facts: Facts) -> ActivationSite | None:
    if not is_op(node, *_FORMS):
        return None
    function, pattern = _FORMS[node.op_type]
    last: NodeProto | None = node
    for _ in range(_MOST_STEPS_AFTER):
        if last is None or (last := scope.only_consumer(last.output[0])) is None or not last.output:
            break
        for found in matching.all_matches(pattern, scope, last.output[0], facts):
            slope = matching.scalar(scope, found.values["slope"], facts) if "slope" in found.values else 1
            if found.nodes["core"] is node and slope is not None and 2.0**-16 < slope < 2.0**16:
                x = found.values["x"]
                site = ActivationSite(scope, last, DECOMPOSED, x, function=function, slope=slope)
                operands = [facts(scope, name) for step in found.covered for name in step.input]
                site.shape = (1,) * any(fact.constant and fact.rank for fact in operands)
                return described(site, facts)
    return None
