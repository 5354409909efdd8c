"""Into float32, where every back end computes, and back."""

import math

from onnx import TensorProto

from onnxlut.arithmetic.softmax.primitives import FLOAT_MAX
from onnxlut.model.fragment import Fragment


def to_float32(f: Fragment, x: str, element_type: int | None) -> str:
    if element_type == TensorProto.FLOAT:
        return x
    narrow = f.cast(x, TensorProto.FLOAT)
    if element_type != TensorProto.DOUBLE:
        return narrow
    # A double's minimum must not become -inf: a row of it is uniform, not empty.
    above_infinity = f.op("Less", f.constant(-math.inf, TensorProto.DOUBLE), x)
    return f.op("Where", above_infinity, f.clip(narrow, -float(FLOAT_MAX), float(FLOAT_MAX)), narrow)


def from_float32(f: Fragment, y: str, element_type: int | None) -> str:
    # ONNX Runtime infers a function's types without the custom ops, so there a Cast has to tell it.
    unchanged = element_type in (None, TensorProto.FLOAT) and not f.in_function
    return y if unchanged else f.cast(y, element_type or TensorProto.FLOAT)
