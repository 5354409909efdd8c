"""The few channels of a product's input that will be huge, told from the model's own weights.

They would set each row's range and leave the other channels a few bits, and they magnify the rounding of
their own weights. So they go past the 8-bit product, in float.
"""

import os

import numpy as np
from onnx import NodeProto

from onnxlut.model.flow import Flow, data_inputs, flow
from onnxlut.model.matching import maker
from onnxlut.model.scope import Scope
from onnxlut.quantize.constants import Array, Constants

MOST_CHANNELS = int(os.environ.get("MOST", 8))
# How many times the size of an ordinary channel makes one large.
_LARGE = float(os.environ.get("LARGE", 3))
# A channel of normalised values reaches about this many times its gain.
_SPREAD = float(os.environ.get("SPREAD", 3))
_DEEPEST = 12
# For each norm, the inputs that hold its gain and its bias.
_NORMS = {
    **dict.fromkeys(("LayerNormalization", "SimplifiedLayerNormalization", "RMSNormalization"), (1, 2)),
    "SkipLayerNormalization": (2, 3),
    "SkipSimplifiedLayerNormalization": (2, None),
    "EmbedLayerNormalization": (5, 6),
}


def large_channels(scope: Scope, x: str, depth: int, constants: Constants) -> Array:
    """The indices of those among the `depth` channels of `x`, in order."""
    sizes = _Sizes(scope, depth, constants).of(x, _DEEPEST)
    if sizes is None or not np.isfinite(sizes).all():
        return np.zeros(0, np.int64)
    largest = np.argsort(-sizes, kind="stable")[: min(MOST_CHANNELS, depth // 16)]
    return np.sort(largest[sizes[largest] > _LARGE * np.median(sizes)]).astype(np.int64)


class _Sizes:
    """How large each channel gets, where a gain for each channel shows that."""

    def __init__(self, scope: Scope, depth: int, constants: Constants) -> None:
        self._scope, self._depth, self._constants = scope, depth, constants

    def of(self, name: str, steps: int) -> Array | None:
        node = maker(self._scope, name)
        if node is None or steps == 0:
            return None
        if node.op_type in _NORMS and node.output[0] == name:
            gain, bias = (self._vector(node, slot) for slot in _NORMS[node.op_type])
            return None if gain is None else _SPREAD * gain + (0 if bias is None else bias)
        operands = data_inputs(node)
        if flow(node) & Flow.MOVE:
            return self.of(operands[0], steps - 1)
        if node.op_type not in ("Mul", "Add") or len(operands) != 2:
            return None
        for slot in (0, 1):
            if (vector := self._vector(node, slot)) is not None:
                other = self.of(operands[1 - slot], steps - 1)
                if node.op_type == "Mul":
                    return vector * (_SPREAD if other is None else other)
                return None if other is None else other + vector
        # A scale, a mask or position embeddings leave the large channels large.
        found = (self.of(operand, min(steps - 1, 3)) for operand in operands)
        return next((sizes for sizes in found if sizes is not None), None)

    def _vector(self, node: NodeProto, slot: int | None) -> Array | None:
        """The magnitudes in an input that is a constant with one value a channel."""
        given = slot is not None and slot < len(node.input)
        constant = self._constants(self._scope, node.input[slot or 0]) if given else None
        if constant is None or constant.dims[-1:] != (self._depth,) or constant.elements != self._depth:
            return None
        return np.abs(constant.load().ravel().astype(np.float64))
