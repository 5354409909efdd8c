"""One hard node as its rule sees it: operands, constants, and how exact its result must be."""

from functools import cached_property
from typing import Any

from numpy.typing import NDArray
from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.arithmetic.floats.real import Real
from onnxlut.model.flow import Flow, flow
from onnxlut.model.marks import read_mark
from onnxlut.model.protos import FLOAT_TYPES, OUR_DOMAIN, attribute, domain_of, is_op, optional, subgraphs
from onnxlut.ops.floats import FloatEmitter, described
from onnxlut.ops.site import INFER_SHAPES, Obstacle

_TAKE_INTEGERS = ("Div", "Mod", "Pow", "ReduceMean", "ReduceL2", "ReduceLogSum", "ReduceLogSumExp")
# Their results jump, often at the very values that an exact quotient has.
_STEPS = (
    *("Floor", "Ceil", "Round", "Sign", "Mod", "Range", "Resize", "Upsample", "OneHot", "CastLike"),
    *("Equal", "Less", "Greater", "LessOrEqual", "GreaterOrEqual"),
)
# After these, no value is exact anyway.
_BLURS = ("MatMul", "Gemm", "Conv", "Einsum", "Softmax", "QuantizeLinear", "DynamicQuantizeLinear")
_MOST_CONSUMERS = 256


class HardNode:
    def __init__(self, e: FloatEmitter, facts: Facts) -> None:
        self.e, self.f, self.site, self._facts = e, e.f, e.site, facts
        self.proto: NodeProto = e.site.node
        self.output = e.site.output

    def inputs(self, count: int) -> list[str]:
        return optional(self.proto.input, count)

    def attribute(self, name: str, default: Any = None) -> Any:
        return attribute(self.proto, name, default)

    def constant(self, name: str) -> NDArray[Any] | None:
        return self.e.known(name)

    @cached_property
    def element_type(self) -> int | None:
        """That of the first input, which is the result's too for an op that takes integers."""
        alike = self.inputs(2 if is_op(self.proto, "Div", "Mod") else 1)
        return next(filter(None, (self.e.fact(name).element_type for name in (*alike, self.output))), None)

    @property
    def is_integral(self) -> bool:
        if not is_op(self.proto, *_TAKE_INTEGERS):
            return False
        if self.element_type is None:
            raise Obstacle("its element type is unknown", INFER_SHAPES)
        return self.element_type not in FLOAT_TYPES

    def x(self) -> Real:
        """The first input, of an op on floats."""
        site = described(self.site, self._facts)
        if site.obstacle:
            raise site.obstacle
        return self.e.read(site.source)

    @cached_property
    def must_be_exact(self) -> bool:
        """Whether the result may reach a floor or a comparison, where one bit too few is a whole step."""
        scope, values, seen = self.site.scope, [self.output], set[int]()
        for value in values:
            if len(seen) > _MOST_CONSUMERS or (value in scope.outputs and scope.key):
                return True
            for node in scope.consumers.get(value, []):
                blurs = is_op(node, "Shape", "Size", *_BLURS) or _is_approximate(node)
                if blurs or id(node) in seen:
                    continue
                to_integer = is_op(node, "Cast") and flow(node) == Flow.ROUND
                if to_integer or is_op(node, *_STEPS) or domain_of(node) or any(subgraphs(node)):
                    return True
                seen.add(id(node))
                values += node.output
        return False


def _is_approximate(node: NodeProto) -> bool:
    """Whether it belongs to a site that was replaced before."""
    return read_mark(node) is not None or domain_of(node) == OUR_DOMAIN
