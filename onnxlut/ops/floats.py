"""The float primitives as standard ONNX ops, and what the ops that are built from them share."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from numpy.typing import ArrayLike, NDArray
from onnx import TensorProto

from onnxlut.analysis.fact import Fact, value_info
from onnxlut.analysis.facts import Facts
from onnxlut.arithmetic.floats.norms import Rows
from onnxlut.arithmetic.floats.real import FloatTable, Operand, Real, Reduction, Step
from onnxlut.model.fragment import Fragment
from onnxlut.ops.casts import from_float32
from onnxlut.ops.lowering import Choice, Lowering, Tables
from onnxlut.ops.op import Op, Role
from onnxlut.ops.site import INFER_SHAPES, Obstacle, Site

S = TypeVar("S", bound=Site)
FLOAT = TensorProto.FLOAT
# The first with GatherElements, and with axes that count from the end.
OLDEST_OPSET = 11

_STEPS: dict[Step, str] = {
    "add": "Add",
    "subtract": "Sub",
    "multiply": "Mul",
    "maximum": "Max",
    "minimum": "Min",
    "absolute": "Abs",
    "sign": "Sign",
    "floor": "Floor",
    "round": "Round",
    "relu": "Relu",
}


class FloatEmitter:
    """Emits the arithmetic of one site. Values are the names of float32 tensors."""

    def __init__(self, f: Fragment, site: Site, facts: Facts, tables: Tables) -> None:
        self.f, self.site, self._facts, self._tables = f, site, facts, tables
        self._emitted: dict[tuple[str, ...], str] = {}

    def fact(self, name: str) -> Fact:
        return self._facts(self.site.scope, name)

    def read(self, name: str) -> Real:
        """A value of the model, of any type."""
        kind = self.fact(name).element_type
        kind = self.site.element_type if kind is None and name == self.site.source else kind
        return self.real(name if kind == FLOAT else self.f.cast(name, FLOAT))

    def known(self, name: str) -> NDArray[Any] | None:
        """The value of a constant that is small enough to work with."""
        return self._facts.value(self.site.scope, name)

    def real(self, name: str) -> Real:
        """A value that is float32 already."""
        return Real(self, name)

    def op(self, op_type: str, x: Real, *more: str, **attributes: Any) -> Real:
        """An op that is no arithmetic, such as Reshape."""
        return self.real(self.f.op(op_type, x.value, *more, **attributes))

    def widened(self, y: str, shape: Sequence[int], x: str) -> str:
        """`y`, which has the shape of `x`, as if it had met a constant of this shape."""
        unchanged = math.prod(shape) == 1 and len(shape) <= (self.fact(x).rank or 0)
        return y if unchanged else self.f.op("Expand", y, self.f.ints(*shape))

    def count(self, x: str, axes: Sequence[int]) -> Operand:
        """How many elements these axes of a model's value span. No axes means all."""
        fact = self.fact(x)
        sizes = [fact.size(axis) or 0 for axis in axes or range(fact.rank or 1)]
        if all(sizes):
            return math.prod(map(float, sizes))
        f = self.f
        chosen = f.op("Gather", f.op("Shape", x), f.ints(*axes)) if axes else f.op("Shape", x)
        return self.real(f.op("ReduceProd", f.cast(chosen, FLOAT), keepdims=0))

    def rows(self, x: str, axes: Sequence[int]) -> Rows:
        return Rows(axes, self.count(x, axes), self.fact(x).rank)

    def shaped_like(self, y: Real, name: str) -> Real:
        """`y` in the shape of a model's value, which may be empty."""
        fact, f = self.fact(name), self.f
        sizes = [fact.size(axis) or 0 for axis in range(fact.rank or 1)]
        if all(sizes):
            return self.op("Reshape", y, f.ints(*sizes))
        return self.real(f.restore_shape(f.op("Reshape", y.value, f.ints(-1)), name))

    def constant(self, value: ArrayLike) -> str:
        return self.f.constant(value, FLOAT)

    def entries(self, table: FloatTable) -> list[float]:
        self._note(table)
        return list(map(float, table.entries))

    def apply(self, step: Step, *operands: str) -> str:
        if step == "new_axis":
            return self.f.unsqueeze(operands[0], -1)
        return self._once(_STEPS[step], *operands)

    def clip(self, x: str, low: float, high: float) -> str:
        return self._once("Clip", x, self.constant(low), self.constant(high))

    def choose(self, x: str, limit: str, below: str, otherwise: str) -> str:
        return self._once("Where", self._once("Less", x, limit), below, otherwise)

    def look_up(self, table: FloatTable, position: str) -> str:
        """Runtimes disagree on the cast of NaN, and a one-dimensional look-up is the fast kind."""
        self._note(table)
        f, last = self.f, self.constant(table.entries.size - 1)
        index = f.cast(self.choose(position, last, position, last), TensorProto.INT32)
        entries = f.constant(table.entries, FLOAT, table.name)
        return f.restore_shape(f.op("GatherElements", entries, f.op("Reshape", index, f.ints(-1))), position)

    def reduce(self, reduction: Reduction, x: str, axes: Sequence[int], keep: bool) -> str:
        return self.f.over(f"Reduce{reduction.capitalize()}", x, axes, keepdims=int(keep))

    def _once(self, *node: str) -> str:
        if node not in self._emitted:
            self._emitted[node] = self.f.op(*node)
        return self._emitted[node]

    def _note(self, table: FloatTable) -> None:
        self._tables.in_hardware[table.name] = self._tables.stored[table.name] = table.entries.nbytes


Results = Mapping[str, Real | str]


class FloatOp(Op[S]):
    """An op that `--no-divider` replaces with arithmetic in float32."""

    role = Role.HARD

    @abstractmethod
    def compute(self, e: FloatEmitter, site: S, lowering: Lowering) -> Results:
        """For each output of the site's node, a float result, or the name of a value of the right type."""

    def oldest_opset(self, site: S, backend: str) -> int:
        return OLDEST_OPSET

    def lower(self, lowering: Lowering, site: S, choice: Choice) -> None:
        e = FloatEmitter(lowering.fragment(site), site, lowering.facts, lowering.tables)
        outputs = {}
        for name, result in self.compute(e, site, lowering).items():
            kind = e.fact(name).element_type
            if name and isinstance(result, Real):
                kind = kind or site.result_type
                outputs[name] = from_float32(e.f, result.value, kind)
            elif name and isinstance(result, str):
                outputs[name] = result
            if name and kind:  # Inference loses the shape at a look-up.
                lowering.editor.declare(site.scope, value_info(name, Fact(kind, e.fact(name).dims)))
        lowering.replace(site, e.f, outputs)


def described(site: S, facts: Facts) -> S:
    """The site of an op on floats, with its types and shape, and the obstacle that they may be."""
    scope = site.scope
    site.element_type, site.dims = facts.float_type(scope, site.source), facts(scope, site.source).dims
    site.result_type = facts.float_type(scope, site.output) or site.element_type
    if site.element_type is None:
        site.obstacle = Obstacle("its element type is unknown", INFER_SHAPES)
    elif site.element_type == TensorProto.DOUBLE:
        reason = "it computes in float64, whose range and precision the float32 arithmetic lacks"
        site.obstacle = Obstacle(reason, "export it in float32")
    return site
