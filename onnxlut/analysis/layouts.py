"""The ops that only rearrange values, in NumPy. They take weights of any size, and shapes with symbols."""

import math
from collections.abc import Sequence

import numpy as np
from onnx import NodeProto, helper

from onnxlut.analysis.fact import Array
from onnxlut.model.flow import Flow, flow
from onnxlut.model.protos import attribute

# ONNX Runtime reads these as "to the end" in either direction.
_ENDS = (2**31 - 1, 2**63 - 1)
MALFORMED = (ValueError, IndexError, TypeError, ArithmeticError, AttributeError)


def is_layout(node: NodeProto) -> bool:
    return bool(flow(node) & (Flow.LAYOUT | Flow.SLICE | Flow.JOIN))


def rearrange(node: NodeProto, inputs: Sequence[Array | None]) -> list[Array]:
    """The data outputs of a layout op or a Gather. Raises one of `MALFORMED` if the inputs do not fit."""

    def ints(name: str, slot: int) -> list[int]:
        """An attribute of old opsets and an input of new ones."""
        given = inputs[slot] if slot < len(inputs) else None
        return list(attribute(node, name, [])) if given is None else [n + 0 for n in given.ravel().tolist()]

    op, x = node.op_type, np.asarray(inputs[0])
    axis = attribute(node, "axis", 1 if op == "Flatten" else 0)
    if op == "Split":
        sizes = ints("split", 1) or [-(-x.shape[axis] // len(node.output))] * len(node.output)
        return list(np.split(x, np.cumsum(sizes[:-1], dtype=np.int64), axis))
    if op == "Concat":
        x = np.concatenate([np.asarray(part) for part in inputs], axis)
    elif op == "Gather":
        x = np.asarray(x.take(np.asarray(inputs[1], np.int64), axis), x.dtype)
    elif op == "Transpose":
        x = x.transpose(attribute(node, "perm"))
    elif op == "Flatten":
        x = x.reshape(math.prod(x.shape[:axis]), math.prod(x.shape[axis:]))
    elif op == "Reshape":
        literal = attribute(node, "allowzero", 0)
        x = x.reshape([n if n or literal else x.shape[i] for i, n in enumerate(ints("shape", 1))])
    elif op in ("Squeeze", "Unsqueeze"):
        axes = tuple(ints("axes", 1))
        x = x.squeeze(axes or None) if op == "Squeeze" else np.expand_dims(x, axes)
    elif op == "Slice":
        starts, ends, sliced, steps = map(ints, ("starts", "ends", "axes", "steps"), (1, 2, 3, 4))
        bounds = zip(sliced or range(len(starts)), starts, ends, steps or [1] * len(starts), strict=True)
        for axis, start, end, step in bounds:
            x = x[(slice(None),) * (axis % x.ndim) + (cut(x.shape[axis], start, end, step),)]
    elif op == "Cast":
        with np.errstate(over="ignore"):
            x = x.astype(helper.tensor_dtype_to_np_dtype(attribute(node, "to")), copy=False)
    return [x]


def cut(size: int, start: int, end: int, step: int) -> slice:
    """Slice's bounds as Python's. Unlike Python, it reads a start before the axis as its first element."""
    return slice(max(start, -size), None if end in _ENDS else end, step)
