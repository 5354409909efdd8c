"""`arithmetic/rows.py` as standard ops."""

from typing import NamedTuple

from onnx import TensorProto

from onnxlut.arithmetic.rows import INVERSES, LEVELS, TOPS, ZERO_POINT, Floats
from onnxlut.model.fragment import Fragment
from onnxlut.ops.lowering import Tables

FLOAT = TensorProto.FLOAT


class Rows(NamedTuple):
    bytes: str
    level: str


def quantize_rows(f: Fragment, x: str, rank: int | None, tables: Tables) -> Rows:
    def table(name: str, entries: Floats) -> str:
        stored = f.constant(entries, FLOAT, f"row_{name}")
        tables.stored[stored] = entries.nbytes
        return stored

    def first_above(levels: str, keepdims: int) -> str:
        """Every level from the wanted one on becomes the peak, and ArgMax gives the first of equals."""
        return f.op("ArgMax", f.op("Min", peak, levels), axis=last, keepdims=keepdims)

    # ONNX Runtime 1.23 does not reduce an empty tensor's axis -1, so rows of unknown rank become a matrix.
    rows, last = (x, rank - 1) if rank else (f.op("Flatten", x, axis=-1), 1)
    peak = f.reduce_max(f.op("Abs", rows), last)
    coarse = first_above(table("tops", TOPS), keepdims=0)
    levels = f.op("Gather", table("levels", LEVELS), coarse)
    inverses = f.op("Gather", table("inverses", INVERSES), coarse)
    fine = first_above(levels, keepdims=1)
    level, inverse = (f.op("GatherElements", row, fine, axis=last) for row in (levels, inverses))
    if not rank:
        like = f.slice(x, 0, 1, axis=-1)
        level, inverse = (f.restore_shape(f.op("Reshape", y, f.ints(-1)), like) for y in (level, inverse))
    one, zero = f.constant(1, FLOAT), f.constant(ZERO_POINT, TensorProto.UINT8)
    return Rows(f.op("QuantizeLinear", f.op("Mul", x, inverse), one, zero), level)
