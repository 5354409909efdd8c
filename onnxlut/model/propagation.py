"""Shapes and small values that ONNX's own inference misses, worked out one node at a time.

ONNX loses the rank at a Reshape to a computed shape in old opsets, and everything at a node from
another domain. Here an unknown entry of a small value is NaN, so a shape can be known in part.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto, TensorProto

from onnxlut.model.protos import FLOAT_TYPES, attribute

Dims = tuple[int | str | None, ...]
Value = NDArray[np.float64]

MAX_VALUE_SIZE = 32


@dataclass(frozen=True)
class Fact:
    """What is known about a tensor before the model runs."""

    element_type: int | None = None
    dims: Dims | None = None
    value: Value | None = None

    @property
    def rank(self) -> int | None:
        return None if self.dims is None else len(self.dims)

    @property
    def scalar(self) -> float | None:
        known = self.value is not None and self.value.size == 1 and not np.isnan(self.value).any()
        return float(self.value.item()) if known and self.value is not None else None

    @property
    def ints(self) -> list[int] | None:
        if self.value is None or not np.isfinite(self.value).all():
            return None
        return [int(entry) for entry in self.value.ravel()]

    def size(self, axis: int) -> int | None:
        size = self.dims[axis] if self.dims and -len(self.dims) <= axis < len(self.dims) else None
        return size if isinstance(size, int) else None


_ELEMENTWISE = {"Add", "Sub", "Mul", "Div", "Pow", "Max", "Min", "Sum", "Where", "And", "Or"}
_COMPARISONS = {"Equal", "Less", "Greater", "LessOrEqual", "GreaterOrEqual"}
_SAME_SHAPE = {
    *("Cast", "CastLike", "Identity", "Dropout", "Clip", "Neg", "Not", "Exp", "Erf", "Sqrt", "Tanh", "Relu"),
    *("Sigmoid", "Reciprocal", "Softmax", "LutSoftmax", "Gelu", "FastGelu", "BiasGelu", "QuickGelu"),
    *("LayerNormalization", "SimplifiedLayerNormalization", "SkipLayerNormalization", "RotaryEmbedding"),
    *("SkipSimplifiedLayerNormalization", "QuantizeLinear", "DequantizeLinear", "DynamicQuantizeLinear"),
}
_SEQUENCE_OUT = {
    "EmbedLayerNormalization",
    "QEmbedLayerNormalization",
    "QAttention",
    "MultiHeadAttention",
    "GroupQueryAttention",
}
_KEEP_TYPE = {
    *_ELEMENTWISE,
    *_SAME_SHAPE,
    *_SEQUENCE_OUT,
    *("MatMul", "FusedMatMul", "Gemm", "Einsum", "Conv", "Attention", "Reshape", "Transpose", "Flatten"),
    *("Squeeze", "Unsqueeze", "Expand", "Slice", "Split", "Concat", "Gather", "ReduceMax", "ReduceSum"),
    *("MatMulNBits", "DynamicQuantizeMatMul", "MatMulIntegerToFloat"),
} - {"Cast", "CastLike", "QuantizeLinear", "DynamicQuantizeLinear"}
_NARROW_FLOATS: dict[int | None, type] = {TensorProto.FLOAT: np.float32, TensorProto.FLOAT16: np.float16}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "Identity": np.asarray,
    "Cast": np.asarray,
    "Sqrt": np.sqrt,
    "Reciprocal": np.reciprocal,
    "Neg": np.negative,
    "Add": np.add,
    "Sub": np.subtract,
    "Mul": np.multiply,
    "Div": np.divide,
    "Pow": np.power,
}


def keeps_type(node: NodeProto) -> bool:
    """Whether the node's floating-point inputs and its first output have one type."""
    return node.op_type in _KEEP_TYPE


def axes_of(node: NodeProto, inputs: Sequence[Fact]) -> list[int] | None:
    """The `axes` of a node: an attribute in old opsets, input 1 in new ones. None if not constant."""
    return inputs[1].ints if len(inputs) > 1 and node.input[1] else list(attribute(node, "axes", []))


def derive(node: NodeProto, inputs: Sequence[Fact], inferred: Fact) -> Fact:
    """The fact about the node's first output, given what ONNX inferred about it."""
    element_type = inferred.element_type
    if element_type is None and keeps_type(node):
        element_type = next((f.element_type for f in inputs if f.element_type in FLOAT_TYPES), None)
    elif element_type is None and node.op_type == "Cast":
        element_type = attribute(node, "to", 0) or None
    try:
        with np.errstate(all="ignore"):
            value = _value(node, inputs)
        dims = _dims(node, inputs) if value is None else value.shape
    except (ValueError, IndexError, TypeError, OverflowError):  # The node is malformed.
        value = dims = None
    if value is not None and element_type in (TensorProto.INT32, TensorProto.INT64):
        value = np.trunc(value)
    elif value is not None and (value.size > MAX_VALUE_SIZE or element_type not in FLOAT_TYPES):
        value = None
    elif value is not None and element_type in _NARROW_FLOATS:  # Or a Cast of it may be one off.
        with np.errstate(over="ignore"):
            value = value.astype(_NARROW_FLOATS[element_type]).astype(np.float64)
    if dims is None or inferred.rank not in (None, len(dims)):
        dims = inferred.dims
    elif inferred.dims is not None:
        dims = tuple(b if a is None else a for a, b in zip(inferred.dims, dims, strict=True))
    return Fact(element_type, dims, value if value is None or value.size <= MAX_VALUE_SIZE else None)


def _value(node: NodeProto, inputs: Sequence[Fact]) -> Value | None:
    op = node.op_type
    if op == "Shape" and inputs[0].dims is not None:
        sizes = np.array([d if isinstance(d, int) else np.nan for d in inputs[0].dims], np.float64)
        return sizes[attribute(node, "start", 0) : attribute(node, "end")]
    if op == "Size" and (dims := inputs[0].dims) is not None and all(isinstance(d, int) for d in dims):
        return np.asarray(np.array(dims, np.float64).prod())
    if op not in _ARITHMETIC and op not in ("Concat", "Gather", "Slice", "Unsqueeze", "Squeeze", "Reshape"):
        return None
    values = [_partial_value(fact) for fact in inputs]
    first = values[0]
    if first is None or any(value is None for value in values):
        return None
    if op in _ARITHMETIC:
        return np.asarray(_ARITHMETIC[op](*values), np.float64)
    if op == "Concat":
        return np.concatenate([value for value in values if value is not None], attribute(node, "axis", 0))
    if op in ("Unsqueeze", "Squeeze"):
        axes = axes_of(node, inputs)
        if axes is None:
            return None
        return np.expand_dims(first, axes) if op == "Unsqueeze" else first.squeeze(tuple(axes) or None)
    operands = [fact.ints for fact in inputs[1:]]
    if not operands or operands[0] is None or None in operands:
        return None
    if op == "Reshape":
        return first.reshape(operands[0])
    if first.ndim != 1:
        return None
    if op == "Gather":
        return first[operands[0]].reshape([-1] * (inputs[1].rank or 0))
    start, end, *rest = [operand[0] for operand in operands if operand]
    return first[start : end : rest[1] if len(rest) > 1 else 1]


def _partial_value(fact: Fact) -> Value | None:
    if fact.value is not None or fact.dims is None or len(fact.dims) > 1:
        return fact.value
    length = fact.size(0)
    if not fact.dims:
        return np.array(np.nan)
    return np.full(length, np.nan) if length is not None and length <= MAX_VALUE_SIZE else None


def _dims(node: NodeProto, inputs: Sequence[Fact]) -> Dims | None:
    op, first = node.op_type, inputs[0].dims
    if op in _SAME_SHAPE or op == "QLinearSoftmax":
        return first
    if op in ("QLinearAdd", "QLinearMul"):
        return _broadcast([first, inputs[3].dims])
    if op in _SEQUENCE_OUT or (op == "Attention" and node.domain):
        return (None, None, None)
    if op in _ELEMENTWISE or op in _COMPARISONS:
        return _broadcast([fact.dims for fact in inputs])
    if op in ("Reshape", "Expand"):
        target = _partial_value(inputs[1])
        if target is None:
            return None
        dims = tuple(int(size) if size > 0 else None for size in target)
        return dims if op == "Reshape" else _broadcast([first, dims])
    if op == "Transpose" and (perm := attribute(node, "perm", [])):
        return tuple(first[axis] if first else None for axis in perm)
    if first is None:
        return None
    if op in ("MatMul", "MatMulInteger") and (second := inputs[1].dims) and min(len(first), len(second)) > 1:
        return (*(_broadcast([first[:-2], second[:-2]]) or ()), first[-2], second[-1])
    if op in ("FusedMatMul", "QLinearMatMul") and (second := inputs[3 if op[0] == "Q" else 1].dims):
        return (None,) * max(len(first), len(second)) if min(len(first), len(second)) > 1 else None
    if op == "Unsqueeze" and (axes := axes_of(node, inputs)):
        rank, rest = len(first) + len(axes), iter(first)
        added = {axis % rank for axis in axes}
        return tuple(1 if axis in added else next(rest, None) for axis in range(rank))
    if op in ("Concat", "Split"):
        joined = attribute(node, "axis", 0) % max(len(first), 1)
        return tuple(None if axis == joined else size for axis, size in enumerate(first))
    return (None,) * len(first) if op == "Slice" else None


def _broadcast(shapes: Sequence[Dims | None]) -> Dims | None:
    known = [shape for shape in shapes if shape is not None]
    if len(known) < len(shapes):
        return None
    rank = max(map(len, known))
    result: list[int | str | None] = []
    for sizes in zip(*[(1,) * (rank - len(shape)) + shape for shape in known], strict=True):
        others = set(sizes) - {1}
        fixed = [size for size in others if isinstance(size, int)]
        result.append(fixed[0] if fixed else 1 if not others else others.pop() if len(others) == 1 else None)
    return tuple(result)
