"""Average pools, as sums times the reciprocals of their counts."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from onnxlut.arithmetic.floats.real import Operand, Real
from onnxlut.model.fragment import END
from onnxlut.ops.floats import FLOAT, Results
from onnxlut.ops.math.node import HardNode
from onnxlut.ops.math.reductions import averaged, mean
from onnxlut.ops.site import INFER_SHAPES, Obstacle

_LARGEST_WINDOW = 1 << 20


def _global(node: HardNode) -> Results:
    x, rank = node.x(), node.e.fact(node.site.source).rank
    if rank is None or rank < 3:
        raise Obstacle("its rank is unknown", INFER_SHAPES)
    return {node.output: mean(node, x, range(2, rank))}


def _windows(node: HardNode) -> Results:
    """Each channel becomes an image of its own, which one Conv with a kernel of ones sums."""
    e, f, x = node.e, node.f, node.x()
    window = node.attribute("kernel_shape", [])
    rank, automatic = len(window), node.attribute("auto_pad", b"NOTSET").decode(errors="replace")
    if not window or min(window) < 1 or math.prod(window) > _LARGEST_WINDOW:
        raise Obstacle(f"its window is empty, or over the limit of {_LARGEST_WINDOW:,} elements")
    steps = {name: node.attribute(name, [1] * rank) for name in ("strides", "dilations")}
    pads, overhang = node.attribute("pads", [0] * 2 * rank), [0] * 2 * rank
    rounds_up, counts_pads = node.attribute("ceil_mode"), node.attribute("count_include_pad")
    if automatic != "NOTSET" and (rounds_up or max(steps["dilations"]) > 1):
        raise Obstacle("runtimes disagree on auto_pad with ceil_mode or dilations", "give its pads")
    if rounds_up:
        overhang[rank:] = [stride - 1 for stride in steps["strides"]]

    def sums(planes: Real, own_pads: list[int]) -> Real:
        padding: dict[str, Any] = {"pads": [a + b for a, b in zip(own_pads, overhang, strict=True)]}
        padding = padding if automatic == "NOTSET" else {"auto_pad": automatic}
        y = e.op("Conv", planes, f.constant(np.ones((1, 1, *window)), FLOAT, "window"), **steps, **padding)
        if not rounds_up:
            return y
        # MaxPool knows which of the windows that hang over the end are kept.
        kept = f.op("MaxPool", ones.value, kernel_shape=window, pads=pads, ceil_mode=1, **steps)
        ends = f.slice(f.op("Shape", kept), 2, END)
        return e.op("Slice", y, f.ints(*[0] * rank), ends, f.ints(*range(2, 2 + rank)))

    shape = f.op("Shape", x.value)
    sides = f.slice(shape, 2, END)
    ones = e.op("Expand", x.constant(1), f.concat(f.ints(1, 1), sides))
    total = sums(e.op("Reshape", x, f.concat(f.ints(-1, 1), sides)), pads)
    count: Operand = math.prod(window)
    if not counts_pads and (any(pads) or rounds_up or automatic.startswith("SAME")):
        count = sums(ones, pads)
    elif rounds_up:
        around = f.ints(0, 0, *pads[:rank], 0, 0, *pads[rank:])
        count = sums(e.op("Pad", ones, around, e.constant(1)), [0] * 2 * rank)
    result_shape = f.concat(f.slice(shape, 0, 2), f.slice(f.op("Shape", total.value), 2, END))
    return {node.output: e.op("Reshape", averaged(node, total, count), result_shape)}


RULES: dict[tuple[str, str], Callable[[HardNode], Results]] = {
    ("", "GlobalAveragePool"): _global,
    ("", "AveragePool"): _windows,
}
