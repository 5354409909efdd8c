"""What is known about a value that is made from a softmax's result, one op at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

from onnx import NodeProto, TensorProto

from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import producer
from onnxlut.analysis.references import ValueRef
from onnxlut.analysis.shapes import axes_of
from onnxlut.model.flow import Flow, data_inputs, flow
from onnxlut.model.protos import attribute, is_op
from onnxlut.ops.softmax.rows import Rows, moved

_PRODUCTS = ("MatMul", "Gemm", "Einsum", "Conv")
_SUMS = ("ReduceSum", "ReduceMean")
_EXTREMES = ("ReduceMax", "ReduceMin")
_NORMS = ("ReduceL1", "ReduceL2", "ReduceSumSquare")
# Small values stay small through these, in places that we do not follow.
_SPREADING = {
    *("Pad", "Resize", "Upsample", "GridSample", "CumSum", "Mean", "ReduceProd", "Compress", "Trilu"),
    *("AveragePool", "GlobalAveragePool", "MaxPool", "GlobalMaxPool", "DepthToSpace", "SpaceToDepth"),
    *("Scatter", "ScatterElements", "ScatterND", "ReverseSequence", "Optional", "OptionalGetElement"),
    *("Affine", "Scale", "Crop", "DynamicSlice"),
}
# Their results do not depend on how large the values are, or are no longer numbers.
_BLIND = {
    *(
        "Shape",
        "Size",
        "IsNaN",
        "IsInf",
        "EyeLike",
        "RandomNormalLike",
        "RandomUniformLike",
        "SequenceLength",
    ),
    *("ArgMax", "ArgMin", "Hardmax", "Equal", "Less", "Greater", "LessOrEqual", "GreaterOrEqual"),
}


class Stage(IntEnum):
    """How far a value has come from being probabilities. The tables' zeros matter less at each stage."""

    PURE = 0  # Probabilities or sums of them, with only constants worked in.
    COMBINED = 1  # Element by element with other data, or in a product with constants.
    MIXED = 2  # In a product with data, as attention's result is.


@dataclass(frozen=True)
class FlowState:
    stage: Stage = Stage.PURE
    rows: Rows = field(default_factory=Rows)
    ordered: bool = False  # The same ops on the scores give each row the same order.
    unshifted: bool = False  # Each value is a probability times a positive number, so 0 is below them all.
    large: bool = False  # Each value holds a row's peak, which the tables get right to a few percent.


@dataclass(frozen=True)
class Reading:
    """One node that reads a derived value at `place`."""

    ref: ValueRef
    node: NodeProto
    value: FlowState
    facts: Facts

    @property
    def others(self) -> list[ValueRef]:
        """The node's other data."""
        return [self.ref.beside(name) for name in data_inputs(self.node) if name != self.ref.name]

    def is_input(self, position: int) -> bool:
        return self.ref.name in self.node.input[position : position + 1]

    def number(self, position: int) -> float | None:
        names = self.node.input[position : position + 1]
        return self.ref.beside(names[0]).scalar(self.facts) if any(names) else None

    def axes(self) -> Sequence[int] | None:
        """Those that the node reduces or ranks along."""
        node = self.node
        if not node.op_type.startswith("Reduce"):
            return [attribute(node, "axis", 0 if node.op_type.startswith("Arg") else -1)]
        axes = axes_of(node, [self.facts(p.scope, p.name) for p in self._origins()])
        every = None if attribute(node, "noop_with_empty_axes", 0) else self.value.rows.rank
        return axes or (range(every) if axes == [] and every else None)

    def _origins(self) -> list[ValueRef]:
        return [self.ref.beside(name).origin(Flow.NONE) for name in self.node.input]

    def result(self) -> FlowState | None:
        """What the node gives. None where the tables' zeros and ties no longer differ from other noise."""
        op, kind, value = self.node.op_type, flow(self.node), self.value
        if op in _BLIND or (kind and self.ref.name not in data_inputs(self.node)):
            return None
        if kind & (Flow.MOVE | Flow.JOIN):
            return self._moved()
        if kind & (Flow.SCALE | Flow.SHIFT) or op == "Neg":
            return self._arithmetic()
        if kind & (Flow.MASK | Flow.BOUND):
            return self._chosen()
        if op in (*_SUMS, *_EXTREMES, "TopK") or (op in _NORMS and value.stage is Stage.PURE):
            return self._reduced()
        if kind & Flow.ROUND or op in _SPREADING or "Sequence" in op:
            return FlowState(value.stage)
        if any(product in op for product in _PRODUCTS):
            return self._product()
        if op in ("Pow", "Sqrt", "Abs", "Relu") and (value.stage is Stage.PURE or value.large):
            return FlowState(value.stage, value.rows, large=value.large)
        # Probabilities are followed through one more op of any kind. Other data may be of either sign.
        positive = op in ("Exp", "Sigmoid", "Softplus")
        return FlowState(Stage.COMBINED, large=positive) if value.stage is Stage.PURE else None

    def _moved(self) -> FlowState:
        node, value = self.node, self.value
        inputs = [self.facts(ref.scope, ref.name) for ref in self._origins()]
        rows = moved(value.rows, node, inputs, self.facts(self.ref.scope, node.output[0]))
        if node.op_type == "GatherElements" and value.unshifted and self._picks_the_largest():
            rows = value.rows
        if node.op_type == "Concat":
            return FlowState(self._stage_with_others(), rows, value.ordered)
        # Scores would lose more in a narrow type than probabilities do.
        narrowed = node.op_type == "Cast" and attribute(node, "to") not in (
            TensorProto.FLOAT,
            TensorProto.DOUBLE,
        )
        return replace(value, rows=rows, ordered=value.ordered and not narrowed)

    def _picks_the_largest(self) -> bool:
        """Whether the indices are the winners of these very values, or of the scores of their Softmax."""
        scope, rows, (data, indices, *_) = self.ref.scope, self.value.rows, (*self.node.input, "")
        ranking, softmax = producer(scope, indices), producer(scope, data)
        if ranking is None or not is_op(ranking, "TopK", "ArgMax") or not attribute(ranking, "largest", 1):
            return False
        ranked = [data, *(softmax.input if softmax and is_op(softmax, "Softmax") else ())]
        along = [replace(self, node=self.ref.bound(ranking)).axes(), [attribute(self.node, "axis", 0)]]
        return any(name in ranked for name in ranking.input[:1]) and all(rows.span(a or ()) for a in along)

    def _stage_with_others(self) -> Stage:
        constant = all(other.is_constant() for other in self.others)
        return max(self.value.stage, Stage.PURE if constant else Stage.COMBINED)

    def _arithmetic(self) -> FlowState | None:
        op, value, others = self.node.op_type, self.value, self.others
        origins = {self.ref.beside(name).origin() for name in self.node.input}
        if op == "Mul" and len(origins) == 1:  # A square, as in a norm, is of values that have a sign.
            return (
                FlowState(value.stage, value.rows, large=value.large) if value.stage is Stage.PURE else None
            )
        number = -1 if op == "Neg" else others[0].scalar(self.facts) if len(others) == 1 else None
        if not number or op == "Dropout" or (op == "Div" and not self.is_input(0)):
            return value if number == 0 and op == "Add" else FlowState(self._stage_with_others())
        grows = number > 0 and op != "Sub"
        rows = replace(value.rows, peak=value.rows.peak and grows)
        unshifted = value.unshifted and grows and op in ("Mul", "Div")
        return FlowState(value.stage, rows, value.ordered, unshifted, value.large and grows)

    def _chosen(self) -> FlowState:
        value = self.value
        if self.node.op_type != "Where":
            return FlowState(value.stage, value.rows, large=value.large)
        fill = self.others[0].scalar(self.facts) if self.others else None
        masks = value.unshifted and fill is not None and fill <= 0
        rank = self.facts(self.ref.scope, self.node.output[0]).rank
        if rank != value.rows.rank and any(axis >= 0 for axis in value.rows.axes):
            return FlowState(value.stage)
        return FlowState(
            value.stage, Rows(value.rows.axes, rank), value.ordered and masks, masks and fill == 0
        )

    def _reduced(self) -> FlowState:
        node, value, axes = self.node, self.value, self.axes()
        if axes is None:
            return FlowState(value.stage, large=value.large)
        op, rows = node.op_type, value.rows
        keeps_peak = op != "ReduceMin" and bool(attribute(node, "largest", 1))
        selects = is_op(node, *_EXTREMES, "TopK")
        after = rows.reduced(axes, keep=bool(attribute(node, "keepdims", 1)))
        after = replace(after, peak=rows.peak and keeps_peak) if rows.hold(axes) else Rows()
        large = value.large or (op != "TopK" and keeps_peak and rows.span(axes))
        ordered = value.ordered and selects and rows.hold(axes)
        return FlowState(value.stage, after, ordered, value.unshifted and selects, large)

    def _product(self) -> FlowState | None:
        if self.value.stage is Stage.MIXED:
            return None
        # With constants it may only add probabilities up, as for groups of classes.
        sums = "Conv" not in self.node.op_type and self._stage_with_others() is Stage.PURE
        return FlowState(Stage.COMBINED if sums else Stage.MIXED)
