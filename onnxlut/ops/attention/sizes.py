"""Sizes as products of unknowns, so that a Reshape to a computed shape can be shown to keep some axes."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from fractions import Fraction

from onnx import NodeProto, TensorProto

from onnxlut.model.facts import Facts
from onnxlut.model.flow import Flow, flow
from onnxlut.model.matching import producer
from onnxlut.model.propagation import MAX_VALUE_SIZE, axes_of
from onnxlut.model.protos import attribute
from onnxlut.model.scope import Scope

_DEEPEST = 60
_LARGEST = 2**62
_ONE_INPUT = Flow.COPY | Flow.ROUND | Flow.SQUASH
_BROADCASTING = Flow.SCALE | Flow.SHIFT | Flow.MASK | Flow.BOUND
_PROJECTIONS = ("MatMul", "MatMulInteger", "MatMulNBits", "MatMulIntegerToFloat", "DynamicQuantizeMatMul")


@dataclass(frozen=True)
class Size:
    number: Fraction = Fraction(1)
    powers: frozenset[tuple[Hashable, int]] = frozenset()

    @classmethod
    def unknown(cls, name: Hashable) -> "Size":
        return cls(powers=frozenset({(name, 1)}))

    def times(self, other: "Size", power: int = 1) -> "Size":
        powers = Counter(dict(self.powers))
        powers.update({name: count * power for name, count in other.powers})
        number = self.number * other.number**power
        if abs(number) > _LARGEST:
            return Size.unknown(object())
        return Size(number, frozenset(item for item in powers.items() if item[1]))


Shape = list[Size]
ZERO, ONE, INFERRED = (Size(Fraction(number)) for number in (0, 1, -1))


class Sizes:
    """Whatever it cannot follow is an unknown of its own, so equal sizes are equal in every run."""

    def __init__(self, scope: Scope, facts: Facts) -> None:
        self._scope, self._facts, self._depth = scope, facts, 0
        self.shapes: dict[str, Shape | None] = {}
        self._values: dict[str, Shape | None] = {}

    def shape(self, name: str) -> Shape | None:
        if name not in self.shapes:
            dims, node = self._facts(self._scope, name).dims, self._producer(name)
            self._depth += 1
            derived = self._derived_shape(node) if node else None
            self._depth -= 1
            self.shapes[name] = _merged(name, dims, derived)
        return self.shapes[name]

    def value(self, name: str) -> Shape | None:
        """The entries of a short tensor of integers."""
        if name not in self._values:
            fact, node = self._facts(self._scope, name), self._producer(name)
            self._depth += 1
            derived = self._derived_value(node) if node and fact.element_type == TensorProto.INT64 else None
            self._depth -= 1
            count = 1 if fact.dims == () else fact.size(0) if fact.rank == 1 else None
            known: Sequence[int | None] | None = fact.ints
            if known is None and count is not None and count <= MAX_VALUE_SIZE:
                known = [None] * count
            self._values[name] = _merged((name, "value"), known, derived)
        return self._values[name]

    def reshaped(self, shape: Shape | None, target: str) -> Shape | None:
        sizes = self.value(target)
        if shape is None or sizes is None or ZERO in shape or ZERO in sizes[len(shape) :]:
            return sizes and [Size.unknown(object()) if s in (ZERO, INFERRED) else s for s in sizes]
        sizes = [shape[axis] if size == ZERO else size for axis, size in enumerate(sizes)]
        rest = ONE
        for size in shape:
            rest = rest.times(size)
        for size in (size for size in sizes if size != INFERRED):
            rest = rest.times(size, -1)
        return [rest if size == INFERRED else size for size in sizes]

    def _producer(self, name: str) -> NodeProto | None:
        node = producer(self._scope, name)
        return node if node and node.input and node.output[0] == name and self._depth < _DEEPEST else None

    def _derived_shape(self, node: NodeProto) -> Sequence[Size | None] | None:
        op, kind = node.op_type, flow(node)
        if op == "Reshape" and len(node.input) == 2:
            return self.reshaped(self.shape(node.input[0]), node.input[1])
        if op == "Expand" and len(node.input) == 2:
            return _broadcast([self.shape(node.input[0]), self.value(node.input[1])])
        if kind & _BROADCASTING and op not in ("Clip", "Dropout"):
            return _broadcast([self.shape(name) for name in node.input])
        first = self.shape(node.input[0]) if kind or op in (*_PROJECTIONS, "ReduceL2") else None
        if not first or kind & (_ONE_INPUT | _BROADCASTING):
            return first
        inputs = [self._facts(self._scope, name) for name in node.input]
        axis = attribute(node, "axis", 0) % len(first)
        if op == "Transpose" and sorted(perm := attribute(node, "perm", [])) == list(range(len(first))):
            return [first[axis] for axis in perm]
        if op in _PROJECTIONS and len(inputs) > 1 and (inputs[1].rank == 2 or op == "MatMulNBits"):
            return [*first[:-1], None]
        if op == "Gather" and inputs[-1].rank == 0:
            return first[:axis] + first[axis + 1 :]
        if (
            op == "ReduceL2"
            and attribute(node, "keepdims", 1)
            and axes_of(node, inputs) in ([-1], [len(first) - 1])
        ):
            return [*first[:-1], ONE]
        return None

    def _derived_value(self, node: NodeProto) -> Shape | None:
        op, inputs = node.op_type, [self._facts(self._scope, name) for name in node.input]
        if op == "Shape":
            shape = self.shape(node.input[0])
            return shape and shape[attribute(node, "start", 0) : attribute(node, "end", MAX_VALUE_SIZE)]
        if op == "Concat":
            parts = [self.value(name) for name in node.input]
            whole = None if None in parts else [size for part in parts for size in part or ()]
            return whole if whole and len(whole) <= MAX_VALUE_SIZE else None
        first, numbers = self.value(node.input[0]), [fact.ints or [] for fact in inputs[1:]]
        if first is None or flow(node) & (Flow.RESHAPE | Flow.COPY) or op == "Cast":
            return first
        if op == "Mul" and (second := self.value(node.input[-1])) and len(first) == len(second):
            return [a.times(b) for a, b in zip(first, second, strict=True)]
        if (
            op == "Gather"
            and numbers
            and numbers[0]
            and all(-len(first) <= i < len(first) for i in numbers[0])
        ):
            return [first[index] for index in numbers[0]]
        if op == "Slice" and len(numbers) > 1 and all(numbers[:3]) and numbers[3:] in ([], [[1]]):
            return first[numbers[0][0] : numbers[1][0]]
        return None


def _merged(
    name: Hashable, known: Sequence[int | str | None] | None, derived: Sequence[Size | None] | None
) -> Shape | None:
    if derived is None or (known is not None and len(known) != len(derived)):
        derived = None if known is None else [None] * len(known)
    if derived is None:
        return None
    return [
        Size(Fraction(size)) if isinstance(size, int) else ours or Size.unknown(size or (name, axis))
        for axis, (size, ours) in enumerate(zip(known or [None] * len(derived), derived, strict=True))
    ]


def _broadcast(shapes: list[Shape | None]) -> list[Size | None] | None:
    known = [shape for shape in shapes if shape is not None]
    if len(known) < len(shapes):
        return None
    rank = max(map(len, known))
    columns = [
        set(sizes) - {ONE} for sizes in zip(*([ONE] * (rank - len(s)) + s for s in known), strict=True)
    ]
    return [None if len(sizes) > 1 else sizes.pop() if sizes else ONE for sizes in columns]
