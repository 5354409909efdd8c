"""Rotary position embeddings in standard ops."""

import numpy as np
from onnx import TensorProto

from onnxlut.model.fragment import END, Fragment

_BASE = 10_000.0


def rotated(f: Fragment, x: str, cos: str, sin: str, pairs: str, interleaved: bool = False) -> str:
    """`x` is [batch, heads, length, size]. The tables end in [length, pairs], and later channels stay."""
    reach, last = f.op("Add", pairs, pairs), f.ints(3)
    if interleaved:
        a, b = (f.op("Slice", x, f.ints(start), reach, last, f.ints(2)) for start in (0, 1))
    else:
        a, b = f.op("Slice", x, f.ints(0), pairs, last), f.op("Slice", x, pairs, reach, last)
    parts = [
        f.op("Sub", f.op("Mul", a, cos), f.op("Mul", b, sin)),
        f.op("Add", f.op("Mul", b, cos), f.op("Mul", a, sin)),
    ]
    if interleaved:
        woven = f.concat(*(f.unsqueeze(part, 4) for part in parts), axis=4)
        parts = [f.op("Reshape", woven, f.concat(f.ints(0, 0, 0), reach))]
    return f.concat(*parts, f.op("Slice", x, reach, f.ints(END), last), axis=3)


def usual_tables(f: Fragment, positions: str, pairs: int) -> tuple[str, str]:
    """The cosines and sines of GPT-NeoX, for an op that has them built in."""
    frequencies = f.constant(_BASE ** -(np.arange(pairs) / pairs), TensorProto.FLOAT, "rotary_frequencies")
    angles = f.op("Mul", f.unsqueeze(f.cast(positions, TensorProto.FLOAT), 1), frequencies)
    return f.op("Cos", angles), f.op("Sin", angles)
