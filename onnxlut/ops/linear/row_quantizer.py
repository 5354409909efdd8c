"""`arithmetic/rows.py` as standard ops."""

from dataclasses import dataclass

import numpy as np
from onnx import TensorProto

from onnxlut.arithmetic.rows import SEARCHES, Floats
from onnxlut.model.fragment import Fragment
from onnxlut.ops.lowering import Tables

FLOAT = TensorProto.FLOAT


@dataclass(frozen=True)
class Rows:
    """`x` is about `bytes * scale - offset`, where the last two have one value a row."""

    bytes: str
    scale: str
    offset: str


def quantize_rows(f: Fragment, x: str, tables: Tables) -> Rows:
    def table(name: str, entries: Floats) -> str:
        stored = f.constant(entries, FLOAT, f"row_{name}")
        tables.stored[stored] = entries.nbytes
        return stored

    nought, half = (f.constant(np.float32(number), FLOAT) for number in (0, 0.5))
    # With 0 in the range the zero point is a byte, and the many zeros after a ReLU or GELU stay exact.
    low, high = f.op("Min", f.over("ReduceMin", x, [-1]), nought), f.op("Max", f.reduce_max(x, -1), nought)
    # ONNX Runtime 1.23 does not reduce an empty tensor's axis -1. Hence these, and a MatMul for each sum.
    low, high = (f.op("Gather", end, f.ints(0), axis=-1) for end in (low, high))
    width = f.op("Sub", high, low)
    scale = inverse = ""
    for search in SEARCHES:
        left = f.op("Mul", width, inverse) if inverse else width
        above = f.cast(f.op("Less", left, table(f"{search.name}_levels", search.levels)), FLOAT)
        ones = f.constant(np.ones((len(search.levels), 1), np.float32), FLOAT, f"row_{search.name}_ones")
        index = f.cast(f.op("MatMul", above, ones), TensorProto.INT32)
        step = f.op("Gather", table(f"{search.name}_scales", search.scales), index)
        back = f.op("Gather", table(f"{search.name}_inverses", search.inverses), index)
        scale, inverse = (f.op("Mul", scale, step), f.op("Mul", inverse, back)) if scale else (step, back)
    zero = f.op("Floor", f.op("Sub", half, f.op("Mul", low, inverse)))
    shifted = f.op("Add", f.op("Mul", x, inverse), f.op("Add", zero, half))
    return Rows(f.cast(shifted, TensorProto.UINT8), scale, f.op("Mul", zero, scale))
