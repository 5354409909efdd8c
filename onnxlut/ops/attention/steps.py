"""The steps that every fused attention op is decomposed into in the same way."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
from onnx import NodeProto, TensorProto

from onnxlut.arithmetic.softmax.primitives import FLOAT_MAX
from onnxlut.model.fragment import Fragment
from onnxlut.ops.site import EXPORT_UNFUSED, INFER_SHAPES, Decomposition, Obstacle
from onnxlut.ops.softmax.site import SoftmaxSite

MAX_UNKNOWN_HEAD_SIZE = 1024
_LOWEST_HALVES: dict[int, float] = {TensorProto.FLOAT16: -65504.0, TensorProto.BFLOAT16: -255 * 2.0**120}


@dataclass
class DecomposedAttention(Decomposition):
    scores: str


def with_decomposition(
    site: SoftmaxSite, check: Callable[[], None], decompose: Callable[[Fragment], Decomposition]
) -> SoftmaxSite:
    """`check` raises an `Obstacle` for a variant that cannot be decomposed."""
    site.attention = True
    try:
        if site.element_type is None:
            raise Obstacle("its element type is unknown", INFER_SHAPES)
        check()
        site.decompose = decompose
    except Obstacle as obstacle:
        site.obstacle = obstacle
    return site


def refuse_unknown_attributes(node: NodeProto, known: Collection[str]) -> None:
    if unknown := {entry.name for entry in node.attribute if entry.name not in known}:
        raise Obstacle(f"its attribute {min(unknown)} is not supported", EXPORT_UNFUSED)


class AttentionSteps:
    """Tensors are [batch, heads, length, size] unless said otherwise.

    Scores of 16-bit tensors are float32, as in ONNX Runtime's kernels: 16 bits would merge masks
    of different strengths, and round away the scores under them.
    """

    def __init__(self, fragment: Fragment, element_type: int | None) -> None:
        self.f = fragment
        self.stored = element_type or TensorProto.FLOAT
        self.type = TensorProto.FLOAT if self.stored in _LOWEST_HALVES else self.stored

    def wide(self, x: str) -> str:
        """From the tensors' type to that of the scores."""
        return x if self.stored == self.type else self.f.cast(x, self.type)

    def narrow(self, x: str) -> str:
        return x if self.stored == self.type else self.f.cast(x, self.stored)

    def number(self, value: float) -> str:
        return self.f.constant(value, self.type)

    def integer(self, value: int) -> str:
        return self.f.constant(value, TensorProto.INT64)

    def split_heads(self, x: str, heads: int, size: int | None) -> str:
        """From [batch, length, heads * size]."""
        return self.f.transpose(self.f.op("Reshape", x, self.f.ints(0, 0, heads, size or -1)), 0, 2, 1, 3)

    def merge_heads(self, x: str) -> str:
        return self.f.op("Reshape", self.f.transpose(x, 0, 2, 1, 3), self.f.ints(0, 0, -1))

    def scores(self, q: str, k: str, scale: float | None, head_size: int | None) -> str:
        if scale or head_size:
            factor = self.number(scale or 1 / math.sqrt(head_size or 1))
        else:  # A table, since Sqrt and Div are what the target lacks.
            roots = 1 / np.sqrt(np.maximum(np.arange(MAX_UNKNOWN_HEAD_SIZE + 1), 1))
            table = self.f.constant(roots, self.type, "inverse_square_roots")
            factor = self.f.op("Gather", table, self.f.size(q, 3))
        return self.f.op("MatMul", self.f.op("Mul", q, factor), self.f.transpose(k, 0, 1, 3, 2))

    def capped(self, scores: str, cap: float) -> str:
        if cap <= 0:
            return scores
        return self.f.op(
            "Mul", self.f.op("Tanh", self.f.op("Mul", scores, self.number(1 / cap))), self.number(cap)
        )

    def lowest_as_infinite(self, bias: str) -> str:
        """For kernels that give zeros where the type's lowest value masks a whole row."""
        if self.stored == TensorProto.DOUBLE:
            return bias
        lowest = np.float32(_LOWEST_HALVES.get(self.stored, -FLOAT_MAX))
        hidden = self.f.op("Less", bias, self.number(float(np.nextafter(lowest, np.float32(0)))))
        return self.f.op("Where", hidden, self.number(-math.inf), bias)

    def positions(self, length: str) -> str:
        return self.f.op("Range", self.integer(0), length, self.integer(1))

    def penalty(self, masked: str, value: float) -> str:
        """A bias that is `value` where `masked` holds."""
        return self.f.op("Where", masked, self.number(value), self.number(0))

    def total(self, biases: list[str]) -> str:
        result = biases[0]
        for bias in biases[1:]:
            result = self.f.op("Add", result, bias)
        return result

    def softmax(self, scores: str) -> str:
        return self.f.op("Softmax", scores, axis=-1)

    def decomposition(
        self, node: NodeProto, results: Sequence[str], weights: str, scores: str
    ) -> DecomposedAttention:
        outputs = {name: value for name, value in zip(node.output, results, strict=False) if name}
        return DecomposedAttention(outputs, weights, scores)
