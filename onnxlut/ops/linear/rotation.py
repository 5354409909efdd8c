"""`arithmetic/rotation.py` as standard ops: one small MatMul for all the blocks of a row."""

import numpy as np
from onnx import TensorProto

from onnxlut.arithmetic.rotation import rotate
from onnxlut.arithmetic.rows import Floats
from onnxlut.model.fragment import END, Fragment


def hadamard(block: int) -> Floats:
    return rotate(np.eye(block, dtype=np.float32), block)


def rotated(f: Fragment, x: str, rank: int | None, width: int, matrix: Floats) -> str:
    """Each whole block of the last axis of `x`, which has this `width`, times `matrix`."""
    block, whole = len(matrix), width - width % len(matrix)
    blocks = x if whole == width else f.slice(x, 0, whole, -1)

    def reshaped(value: str, *last: int) -> str:
        """A 0 copies a size."""
        if rank:
            return f.op("Reshape", value, f.ints(*[0] * (rank - 1), *last))
        zeros = f.op("Mul", f.slice(f.op("Shape", x), 0, -1), f.ints(0))
        return f.op("Reshape", value, f.concat(zeros, f.ints(*last)))

    stored = f.constant(matrix, TensorProto.FLOAT, f"hadamard_{block}")
    # Between two Reshapes, QNN fails to compile this product below rank 5. A leading axis on the matrix
    # would mend that too, but crashes OpenCV.
    ones = [1] * (4 - rank) if rank else []
    y = reshaped(f.op("MatMul", reshaped(blocks, whole // block, *ones, block), stored), whole)
    return y if whole == width else f.concat(y, f.slice(x, whole, END, -1), axis=-1)
