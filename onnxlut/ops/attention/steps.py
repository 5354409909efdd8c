"""The steps that every fused attention op spells out the same way."""

import math
from collections.abc import Callable

import numpy as np
from onnx import TensorProto

from onnxlut.model.fragment import Fragment
from onnxlut.ops.site import INFER_SHAPES, Obstacle, Opened
from onnxlut.ops.softmax.site import SoftmaxSite

MAX_UNKNOWN_HEAD_SIZE = 1024


def with_opener(site: SoftmaxSite, prepare: Callable[[], Callable[[Fragment], Opened]]) -> SoftmaxSite:
    """`prepare` checks the variant, and raises an `Obstacle` for one that it cannot spell out."""
    site.attention = True
    try:
        if site.element_type is None:
            raise Obstacle("its element type is unknown", INFER_SHAPES)
        site.open = prepare()
    except Obstacle as obstacle:
        site.obstacle = obstacle
    return site


class AttentionSteps:
    """Tensors are [batch, heads, length, size] unless said otherwise."""

    def __init__(self, fragment: Fragment, element_type: int | None) -> None:
        self.f = fragment
        self.type = element_type or TensorProto.FLOAT

    def number(self, value: float) -> str:
        if self.type == TensorProto.FLOAT16 and math.isfinite(value):
            value = max(value, float(np.finfo(np.float16).min))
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
        # Scaling first keeps half precision from overflowing.
        return self.f.op("MatMul", self.f.op("Mul", q, factor), self.f.transpose(k, 0, 1, 3, 2))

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
