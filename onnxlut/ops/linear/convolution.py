"""A convolution as a product. A row is the pixels under its window, each with all its channels."""

from collections.abc import Sequence
from typing import Any

from onnx import NodeProto

from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import attribute

Window = dict[str, Any]
"""Conv's `kernel_shape`, `strides`, `dilations` and `pads`, all spelled out."""

_LONGEST = 4096


def window_of(node: NodeProto, kernel: Sequence[int]) -> Window | None:
    """None unless it has one or two axes, and pads that do not depend on its input."""
    rank, padding = len(kernel), attribute(node, "auto_pad", b"NOTSET")
    ones, zeros = [1] * rank, [0] * 2 * rank
    window = {name: attribute(node, name, ones) for name in ("strides", "dilations")}
    window["kernel_shape"] = attribute(node, "kernel_shape", list(kernel))
    pads = attribute(node, "pads", zeros)
    fixed = padding == b"NOTSET" or (padding == b"VALID" and pads == zeros)
    if rank not in (1, 2) or not fixed or window["kernel_shape"] != list(kernel):
        return None
    fits = all(_within(sizes, rank, 1) for sizes in window.values()) and _within(pads, 2 * rank, 0)
    return window | {"pads": pads} if fits else None


def _within(sizes: list[int], count: int, least: int) -> bool:
    return len(sizes) == count and all(least <= size <= _LONGEST for size in sizes)


def convolve(f: Fragment, x: str, matrix: str, channels: int, window: Window) -> str:
    """The standard Conv, with its weights as a product's [K, N] matrix."""
    rank = len(window["kernel_shape"])
    kernel = f.op("Reshape", matrix, f.ints(*window["kernel_shape"], channels, -1))
    return f.op("Conv", x, f.transpose(kernel, rank + 1, rank, *range(rank)), **window)
