"""Tracing Q, K and V back through the scales, transposes and copies that the attention op absorbs."""

import math
from dataclasses import dataclass, replace

from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import ANY, match, op, producer, scalar
from onnxlut.analysis.shapes import axes_of
from onnxlut.model.flow import Flow, flow
from onnxlut.model.protos import attribute, optional
from onnxlut.model.scope import Scope
from onnxlut.ops.attention.products import Factor

_LONGEST_CHAIN = 12
_REPEAT = op("Expand", op("Unsqueeze", ANY, name="unsqueeze"))
_SWAP = op("Transpose", op("Reshape", "x"), name="transpose")


@dataclass(frozen=True)
class Operand:
    """`scale * Transpose(name, perm)`, with any repeated heads taken once, and `added` last axes of 1."""

    name: str
    element_type: int | None
    scale: float = 1.0
    perm: tuple[int, ...] | None = None
    rank: int | None = None
    added: int = 0


def _is_qdq(node: NodeProto, op_type: str) -> bool:
    return node.op_type == op_type and flow(node) == Flow.ROUND


class Tracer:
    def __init__(self, scope: Scope, facts: Facts) -> None:
        self._scope, self._facts = scope, facts

    def scalar(self, name: str) -> float | None:
        """The number in a constant, which may be quantized."""
        node = producer(self._scope, name)
        if node is None or not _is_qdq(node, "DequantizeLinear") or (levels := self._levels(node)) is None:
            return scalar(self._scope, name, self._facts)
        level = scalar(self._scope, node.input[0], self._facts)
        return None if level is None else (level - levels[1]) * levels[0]

    def _levels(self, node: NodeProto) -> tuple[float, float] | None:
        """The step and zero point of a quantizer that has one of each."""
        _, scale, zero_point = optional(node.input, 3)
        step = scalar(self._scope, scale, self._facts)
        zero = scalar(self._scope, zero_point, self._facts) if zero_point else 0
        return None if step is None or zero is None else (step, zero)

    def rounding_step(self, node: NodeProto) -> float | None:
        """The step of the QDQ pair that the node is half of, if the pair gives back what it took."""
        if _is_qdq(node, "QuantizeLinear"):
            first, second = node, self._scope.only_consumer(node.output[0])
        else:
            first, second = self._scope.producers.get(node.input[0], node), node
        if not (second and _is_qdq(first, "QuantizeLinear") and _is_qdq(second, "DequantizeLinear")):
            return None
        levels = self._levels(first)
        return abs(levels[0]) if levels and levels == self._levels(second) else None

    def factor(self, node: NodeProto, name: str) -> float | None:
        """What a Mul or Div by the constant `name` multiplies by."""
        number = self.scalar(name)
        if number is None or not 0 < number < math.inf:
            return None
        return number if node.op_type == "Mul" else 1 / number

    def passes_on(self, node: NodeProto) -> bool:
        """Whether the node gives its input back, in at most another floating-point type."""
        if flow(node) != Flow.COPY:
            return False
        if node.op_type == "Cast":
            source = self._facts.float_type(self._scope, node.input[0])
            known = self._facts(self._scope, node.input[0]).element_type
            return source is not None and known in (None, source)
        return not any(n in self._scope.consumers or n in self._scope.outputs for n in node.output[1:] if n)

    def operand(
        self, factor: Factor, keep_leading: bool, heads: int | None = None, scales: bool = True
    ) -> Operand:
        """With `keep_leading`, only what leaves the leading axes as they are is absorbed.

        Copies of heads are absorbed where they make up `heads`, the number that Q has.
        """
        name, rank = factor.name, len(factor.perm) if factor.perm else self._rank(factor.name)
        rank = rank if factor.perm or rank is None else rank + factor.added
        found = Operand(name, self._facts.float_type(self._scope, name), 1.0, factor.perm, rank, factor.added)
        for _ in range(0 if factor.added else _LONGEST_CHAIN):
            node = self._scope.producer(found.name, "Mul", "Div", "Transpose", "Reshape", "Cast", "Identity")
            earlier = self._absorb(found, node, keep_leading, heads) if node else None
            if earlier is None or (earlier.scale != 1 and not scales):
                break
            found = earlier
        return found

    def _rank(self, name: str) -> int | None:
        return self._facts(self._scope, name).rank

    def _absorb(
        self, found: Operand, node: NodeProto, keep_leading: bool, heads: int | None
    ) -> Operand | None:
        if node.op_type == "Transpose":
            perm = attribute(node, "perm", [])
            valid = sorted(perm) == list(range(len(found.perm or perm))) and len(perm) > 1
            if not valid or (keep_leading and perm[:-2] != list(range(len(perm) - 2))):
                return None
            combined = tuple(perm[axis] for axis in found.perm or range(len(perm)))
            return replace(found, name=node.input[0], perm=combined)
        if node.op_type in ("Cast", "Identity"):
            before, after = (self._facts(self._scope, x).element_type for x in (node.input[0], found.name))
            return replace(found, name=node.input[0]) if before is not None and before == after else None
        if len(node.input) != 2:
            return None
        if node.op_type == "Reshape" and (swapped := self._before_swap(node)):
            perm = found.perm or range(self._rank(swapped) or 0)
            last = len(perm) - 1
            swap = {last: last - 1, last - 1: last}
            return replace(found, name=swapped, perm=tuple(swap.get(axis, axis) for axis in perm))
        if node.op_type == "Reshape":
            heads_stay = not keep_leading and (found.perm or (0, 1))[:2] == (0, 1)
            source = self._before_repeat(node, heads) if heads_stay and heads else None
            return replace(found, name=source) if source else None
        for data, constant in [node.input, node.input[::-1]][: 2 if node.op_type == "Mul" else 1]:
            if (factor := self.factor(node, constant)) is not None:
                return replace(found, name=data, scale=found.scale * factor)
        return None

    def _before_swap(self, reshape: NodeProto) -> str | None:
        """torch's dynamo exporter joins the leading axes to swap the last two, and splits them again."""
        found = match(_SWAP, self._scope, reshape.input[0], self._facts)
        if found is None or attribute(found.nodes["transpose"], "perm") != [0, 2, 1]:
            return None
        names = (found.values["x"], found.nodes["transpose"].input[0], reshape.output[0])
        before, joined, after = (self._facts(self._scope, name).dims or () for name in names)
        kept = len(before) > 1 and joined[1:] == before[-2:] and after == (*before[:-2], *before[:-3:-1])
        return found.values["x"] if kept else None

    def _before_repeat(self, reshape: NodeProto, wanted: int) -> str | None:
        """The tensor whose heads `Reshape(Expand(Unsqueeze(x, 2)))` repeats, each for its group."""
        found = match(_REPEAT, self._scope, reshape.input[0], self._facts)
        if found is None:
            return None
        unsqueeze = found.nodes["unsqueeze"]
        inputs = self._facts.inputs(self._scope, unsqueeze)
        before, copies = inputs[0], self._facts(self._scope, reshape.input[0])
        after = self._facts(self._scope, reshape.output[0])
        if (before.rank, copies.rank, after.rank) != (4, 5, 4) or axes_of(unsqueeze, inputs) not in (
            [2],
            [-3],
        ):
            return None
        heads, group = before.size(1), copies.size(2)
        repeated = heads and group and after.size(1) == heads * group == wanted
        same_size = before.size(3) is not None and before.size(3) == after.size(3)
        return str(unsqueeze.input[0]) if repeated and same_size else None
