"""Average pools, as sums times the reciprocals of their counts."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from onnx import TensorProto

from onnxlut.arithmetic.floats.real import Operand, Real
from onnxlut.model.fragment import END
from onnxlut.ops.floats import FLOAT, Results
from onnxlut.ops.math.node import HardNode
from onnxlut.ops.math.reductions import averaged, mean
from onnxlut.ops.site import INFER_SHAPES, Obstacle

_LARGEST_WINDOW = 1 << 20
# From it on, ONNX Runtime does not count the part of a window that is past the padding.
_CLIPS_WINDOWS_OPSET = 19


def _global(node: HardNode) -> Results:
    x, rank = node.x(), node.e.fact(node.site.source).rank
    if rank is None or rank < 3:
        raise Obstacle("its rank is unknown", INFER_SHAPES)
    return {node.output: mean(node, x, range(2, rank))}


def _windows(node: HardNode) -> Results:
    """Each channel becomes an image of its own, which one Conv with a kernel of ones sums."""
    e, f, x, pool = node.e, node.f, node.x(), _Pool(node)
    shape = f.op("Shape", x.value)
    sides = f.slice(shape, 2, END)
    ones = e.op("Expand", x.constant(1), f.concat(f.ints(1, 1), sides))
    planes = e.op("Reshape", x, f.concat(f.ints(-1, 1), sides))
    counts_pads = node.attribute("count_include_pad")
    count: Operand = math.prod(pool.window)
    if pool.is_regular():
        total = pool.sums(planes)
        if not counts_pads and (any(pool.pads) or pool.same):
            count = pool.sums(ones)
    else:
        total, count = pool.irregular_sums(planes, ones, counts_pads)
    result_shape = f.concat(f.slice(shape, 0, 2), f.slice(f.op("Shape", total.value), 2, END))
    return {node.output: e.op("Reshape", averaged(node, total, count), result_shape)}


class _Pool:
    def __init__(self, node: HardNode) -> None:
        self._node, self.window = node, node.attribute("kernel_shape", [])
        self._rank = rank = len(self.window)
        if not self.window or min(self.window) < 1 or math.prod(self.window) > _LARGEST_WINDOW:
            raise Obstacle(f"its window is empty, or over the limit of {_LARGEST_WINDOW:,} elements")
        self._steps = {name: node.attribute(name, [1] * rank) for name in ("strides", "dilations")}
        self._strides, dilations = self._steps.values()
        self._automatic = node.attribute("auto_pad", b"").decode(errors="replace") or "NOTSET"
        self.pads = node.attribute("pads", [0] * 2 * rank) if self._automatic == "NOTSET" else [0] * 2 * rank
        self.same, self._rounds_up = self._automatic.startswith("SAME"), node.attribute("ceil_mode", 0)
        if [len(self._strides), len(dilations), len(self.pads)] != [rank, rank, 2 * rank]:
            raise Obstacle("its strides, dilations or pads do not fit its window")
        if self._automatic != "NOTSET" and (self._rounds_up or max(dilations) > 1):
            raise Obstacle("runtimes disagree on auto_pad with ceil_mode or dilations", "give its pads")
        self._spans = [(size - 1) * step + 1 for size, step in zip(self.window, dilations, strict=True)]
        self._padding: dict[str, Any] = {"auto_pad": self._automatic} if self.same else {"pads": self.pads}

    def is_regular(self) -> bool:
        """Whether every window is sure to lie within the padded input, with no padding below 0."""
        if self.same:
            return all(stride <= span for stride, span in zip(self._strides, self._spans, strict=True))
        fact = self._node.e.fact(self._node.site.source)
        padded = [
            (fact.size(2 + axis) or 1) + sum(self.pads[axis :: self._rank]) for axis in range(self._rank)
        ]
        return not self._rounds_up and all(
            size >= span for size, span in zip(padded, self._spans, strict=True)
        )

    def sums(self, planes: Real, **padding: Any) -> Real:
        kernel = self._node.f.constant(np.ones((1, 1, *self.window)), FLOAT, "window")
        return self._node.e.op("Conv", planes, kernel, **self._steps, **(padding or self._padding))

    def irregular_sums(self, planes: Real, ones: Real, counts_pads: bool) -> tuple[Real, Operand]:
        """The sums and their counts, where windows may hang over the end or skip the first values."""
        e, f, rank = self._node.e, self._node.f, self._rank
        # A MaxPool tells how many windows the runtime takes. With SAME, the strides alone decide that.
        window, pads = ([1] * rank, [0] * 2 * rank) if self.same else (self.window, self.pads)
        kept = e.op("MaxPool", ones, kernel_shape=window, pads=pads, ceil_mode=self._rounds_up, **self._steps)
        ends = f.slice(f.op("Shape", kept.value), 2, END)
        # Enough for any window that hangs over the end.
        after = [
            pad + span + stride
            for pad, span, stride in zip(self.pads[rank:], self._spans, self._strides, strict=True)
        ]

        def sums(values: Real, before: list[int]) -> Real:
            y = self.sums(values, pads=[*before, *after])
            return e.op("Slice", y, f.ints(*[0] * rank), ends, f.ints(*range(2, 2 + rank)))

        if self.same:
            leading = self._leading_pads(ones, ends)
            planes, ones = (e.op("Pad", values, leading) for values in (planes, ones))
        total = sums(planes, self.pads[:rank])
        if not counts_pads:
            return total, sums(ones, self.pads[:rank])
        if self.same or (f.opset < _CLIPS_WINDOWS_OPSET and not self._rounds_up):
            return total, math.prod(self.window)
        around = f.ints(0, 0, *self.pads[:rank], 0, 0, *self.pads[rank:])
        return total, sums(e.op("Pad", ones, around, e.constant(1)), [0] * rank)

    def _leading_pads(self, ones: Real, ends: str) -> str:
        """For Pad. Where the stride passes the window, they may be below 0."""
        e, f = self._node.e, self._node.f
        last_start = f.op("Mul", f.op("Sub", ends, f.ints(1)), f.ints(*self._strides))
        left_over = f.op("Sub", last_start, f.slice(f.op("Shape", ones.value), 2, END))
        needed = e.real(f.cast(f.op("Add", left_over, f.ints(*self._spans)), FLOAT))
        half = (needed + 1 if self._automatic == "SAME_LOWER" else needed) * 0.5
        return f.concat(f.ints(0, 0), f.cast(half.value, TensorProto.INT64), f.ints(*[0] * (2 + self._rank)))


RULES: dict[tuple[str, str], Callable[[HardNode], Results]] = {
    ("", "GlobalAveragePool"): _global,
    ("", "AveragePool"): _windows,
}
