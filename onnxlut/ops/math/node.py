"""One hard node as its rule sees it: operands, constants, and how exact its result must be."""

from functools import cached_property
from typing import Any

from numpy.typing import NDArray
from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.arithmetic.floats.real import Real
from onnxlut.model.protos import FLOAT_TYPES, attribute, is_op, optional
from onnxlut.ops.floats import FloatEmitter, described
from onnxlut.ops.math.steps import step_after
from onnxlut.ops.site import INFER_SHAPES, Obstacle

_TAKE_INTEGERS = ("Div", "Mod", "Pow", "ReduceMean", "ReduceL2", "ReduceLogSum", "ReduceLogSumExp")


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
    def why_exact(self) -> str:
        return step_after(self.site.scope, self.output, self._facts)

    @property
    def must_be_exact(self) -> bool:
        return bool(self.why_exact)
