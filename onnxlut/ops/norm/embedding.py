"""What Microsoft's EmbedLayerNormalization does before its norm, with float or 8-bit tables."""

from onnx import NodeProto, TensorProto

from onnxlut.arithmetic.floats.real import Real
from onnxlut.model.protos import optional
from onnxlut.ops.floats import FloatEmitter

_IDS, _SEGMENT_IDS, _WORDS, _PLACES, _SEGMENTS, _GAIN, _BIAS, _MASK, _POSITION_IDS = range(9)
# In the 8-bit op, how far after each tensor its scale and its zero point come.
_TO_SCALE, _TO_ZERO_POINT = 6, 11


class Embedding:
    def __init__(self, e: FloatEmitter, node: NodeProto) -> None:
        self._e, self._inputs = e, optional(node.input, 18)
        self._quantized = node.op_type.startswith("Q")
        self.lengths_output = optional(node.output, 2)[1]

    def total(self) -> Real:
        f, inputs = self._e.f, self._inputs
        positions = "" if self._quantized else inputs[_POSITION_IDS]
        zero, one = (f.constant(number, TensorProto.INT64) for number in (0, 1))
        positions = positions or f.op("Range", zero, f.size(inputs[_IDS], 1), one)
        total = self._values(_WORDS, inputs[_IDS]) + self._values(_PLACES, positions)
        return total + self._values(_SEGMENTS, inputs[_SEGMENT_IDS]) if inputs[_SEGMENT_IDS] else total

    def gain(self) -> Real:
        return self._values(_GAIN)

    def bias(self) -> Real:
        return self._values(_BIAS)

    def lengths(self) -> str:
        """How many ones each row of the mask has, or zeros if there is no mask."""
        f, mask = self._e.f, self._inputs[_MASK]
        zero, one = (f.constant(number, TensorProto.INT32) for number in (0, 1))
        ones = f.cast(f.op("Equal", mask, one), TensorProto.INT32) if mask else None
        return f.reduce_sum(ones or f.op("Mul", self._inputs[_IDS], zero), 1, keepdims=False)

    def _values(self, position: int, rows: str = "") -> Real:
        e, stored = self._e, self._inputs[position]
        values = e.read(e.f.op("Gather", stored, rows) if rows else stored)
        if not self._quantized:
            return values
        scale, zero_point = (e.read(self._inputs[position + step]) for step in (_TO_SCALE, _TO_ZERO_POINT))
        return (values - zero_point) * scale
