"""What each op passes on from its inputs. Every walk through a graph asks here."""

from enum import Flag, auto

from onnx import NodeProto

from onnxlut.model.protos import FLOAT_TYPES, MICROSOFT, attribute, domain_of


class Flow(Flag):
    """How an op's result stands to its data inputs."""

    NONE = 0
    COPY = auto()  # The same values, in at most another floating-point type.
    RESHAPE = auto()  # The same values in the same order.
    TRANSPOSE = auto()
    REPEAT = auto()
    SLICE = auto()
    PICK = auto()  # Some of the values, by index.
    JOIN = auto()
    ROUND = auto()  # To or from integers.
    SCALE = auto()
    SHIFT = auto()
    MASK = auto()  # Each value from one input or the other.
    BOUND = auto()
    SQUASH = auto()  # A smooth bound.

    LAYOUT = COPY | RESHAPE | TRANSPOSE  # Each value, once.
    MOVE = LAYOUT | REPEAT | SLICE | PICK  # No value but those of the first input.


_FIRST, _ALL = slice(1), slice(None)
# Each row gives ops, what they do, and which of their inputs are data and not shapes, axes or indices.
_ROWS = (
    ("Identity Cast Dropout", Flow.COPY, _FIRST),
    ("Reshape Flatten Squeeze Unsqueeze", Flow.RESHAPE, _FIRST),
    ("Transpose", Flow.TRANSPOSE, _FIRST),
    ("Expand Tile", Flow.REPEAT, _FIRST),
    ("Slice Split", Flow.SLICE, _FIRST),
    ("Gather GatherElements GatherND", Flow.PICK, _FIRST),
    ("Concat", Flow.JOIN, _ALL),
    ("CastLike QuantizeLinear DequantizeLinear DynamicQuantizeLinear", Flow.ROUND, _FIRST),
    ("Mul Div", Flow.SCALE, _ALL),
    ("Add Sub Sum", Flow.SHIFT, _ALL),
    ("Where", Flow.MASK, slice(1, None)),
    ("Clip", Flow.BOUND, _FIRST),
    ("Max Min", Flow.BOUND, _ALL),
    ("Tanh", Flow.SQUASH, _FIRST),
)
_OPS = {op: (kind, data) for ops, kind, data in _ROWS for op in ops.split()}


def flow(node: NodeProto) -> Flow:
    if node.op_type not in _OPS or domain_of(node) not in ("", MICROSOFT) or not (node.input and node.output):
        return Flow.NONE
    if node.op_type == "Cast" and attribute(node, "to") not in FLOAT_TYPES:
        return Flow.ROUND
    if node.op_type == "Dropout" and any(node.input[2:]):  # It may be in training mode.
        return Flow.SCALE
    return _OPS[node.op_type][0]


def data_inputs(node: NodeProto) -> list[str]:
    """The inputs whose values reach the result. For an op that is not listed, all."""
    return [name for name in node.input[_OPS[node.op_type][1] if flow(node) else _ALL] if name]


def data_outputs(node: NodeProto) -> list[str]:
    """The outputs that those values reach, which leaves out a Dropout's mask or a quantizer's scale."""
    only_first = flow(node) and node.op_type != "Split"
    return [name for name in node.output[_FIRST if only_first else _ALL] if name]
