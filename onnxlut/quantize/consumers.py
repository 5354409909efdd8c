"""Constants that are not learned weights, or whose error would grow, told by what reads the result."""

from collections.abc import Iterator

import numpy as np
from onnx import NodeProto

from onnxlut.analysis.fact import Array
from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import scalar
from onnxlut.analysis.references import Use, follow
from onnxlut.model.flow import Flow, flow
from onnxlut.model.scope import Scopes
from onnxlut.quantize.candidates import Candidate

_MOVES = Flow.MOVE | Flow.JOIN
_ARITHMETIC = _MOVES | Flow.SCALE | Flow.SHIFT | Flow.MASK | Flow.BOUND
_KEEPING_SMALL_VALUES = ("Abs", "Neg", "Relu", "Pad")
_KEEPING_ORDER = ("Softmax", "LogSoftmax", "Sigmoid")
_LOGARITHM = "feed a logarithm or a root, as a filterbank does, which magnifies small values"
_ANGLE = "give angles for a Sin or Cos, as position frequencies do"
_WHOLE = "give numbers that are rounded or compared exactly"
_SENSITIVE = {
    **dict.fromkeys(("Log", "Sqrt", "Reciprocal"), _LOGARITHM),
    **dict.fromkeys(("Sin", "Cos", "Tan"), _ANGLE),
    **dict.fromkeys(("Floor", "Ceil", "Round", "Mod", "Equal"), _WHOLE),
}
# A router or a codebook. An output layer is wider, and too large to leave.
_MOST_RANKED = 1024
_MOST_VALUES = 48


def not_learned(c: Candidate, scopes: Scopes, facts: Facts) -> str | None:
    """The end of "the weights ...", if they should stay float."""
    if c.projection is None and c.node.op_type not in ("Gather", "Conv"):
        return None
    for scope, node, slot in _consumers(c, scopes, _ARITHMETIC, _KEEPING_SMALL_VALUES):
        power = scalar(scope, node.input[-1], facts) if node.op_type == "Pow" and slot == 0 else None
        if node.op_type in _SENSITIVE or (power is not None and power < 1):
            return _SENSITIVE.get(node.op_type, _LOGARITHM)
        if node.op_type == "Cast" and flow(node) == Flow.ROUND:
            return _WHOLE
    direct = [use for use in _consumers(c, scopes, _MOVES) if not flow(use.node) & _MOVES]
    if direct and all(_squares(use, facts) for use in direct):
        return "give a power spectrum, as a DFT matrix does"
    if c.node.op_type == "Gather" and any(map(_rotates, direct)) and _like_sines(c.weight.load()):
        return "are a table of sines or cosines"
    return None


def _rotates(use: Use) -> bool:
    scales = use.node.op_type == "Mul" and not any(map(use.scope.is_constant, use.node.input))
    return scales or use.node.op_type == "RotaryEmbedding"


def _like_sines(table: Array) -> bool:
    """They reach 1. Long-context models scale them, but all frequencies still agree at position 0."""
    peak = np.abs(table).max()
    return bool(0.99 < peak <= 1 or (0.8 < peak < 2 and np.ptp(table[0]) == 0))


def is_ranked(c: Candidate, scopes: Scopes) -> bool:
    """Whether a few columns compete, so that a small error changes which of them wins."""
    if c.projection is None or c.projection.matrix.dims[1] > _MOST_RANKED:
        return False
    consumers = _consumers(c, scopes, _ARITHMETIC, (*_KEEPING_ORDER, "Neg"))
    return any(node.op_type in ("TopK", "ArgMax", "ArgMin") for _, node, _ in consumers)


def _consumers(c: Candidate, scopes: Scopes, through: Flow, others: tuple[str, ...] = ()) -> Iterator[Use]:
    def passes(node: NodeProto) -> bool:
        return bool(flow(node) & through) or node.op_type in others

    consumers = follow(scopes, c.scope, c.node.output[0], passes, _MOST_VALUES)
    return (use for use in consumers if use.node.op_type not in ("Shape", "Size"))


def _squares(use: Use, facts: Facts) -> bool:
    node = use.node
    if node.op_type == "Pow":
        return scalar(use.scope, node.input[-1], facts) == 2
    return node.op_type in ("ReduceSumSquare", "ReduceL2") or (
        node.op_type == "Mul" and len({*node.input}) == 1
    )
