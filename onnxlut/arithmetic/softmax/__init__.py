"""The table methods for softmax, one a file."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from onnxlut.arithmetic.softmax.exp2 import Exp2
from onnxlut.arithmetic.softmax.lut2d import Lut2d
from onnxlut.arithmetic.softmax.method import Method
from onnxlut.arithmetic.softmax.numpy_primitives import NumpyPrimitives, as_float32
from onnxlut.arithmetic.softmax.rexp import Rexp
from onnxlut.choices import METHODS, check_choice
from onnxlut.errors import InputError

__all__ = ["Method", "make_method", "softmax"]

_BY_NAME: dict[str, type[Method]] = {"exp2": Exp2, "rexp": Rexp, "lut2d": Lut2d}


def make_method(
    name: str = "exp2", bits: int = 8, sum_entries: int | None = None, overflow: str = "shift"
) -> Method:
    check_choice("method", name, METHODS)
    bits = int(bits) if isinstance(bits, np.integer) else bits
    return _BY_NAME[name](bits, sum_entries, overflow)


def softmax(
    x: ArrayLike,
    method: str = "exp2",
    bits: int = 8,
    axis: int = -1,
    *,
    sum_entries: int | None = None,
    overflow: str = "shift",
) -> NDArray[Any]:
    """Softmax by table look-up, with the very bits of a rewritten model's probabilities.

    A floating-point type is kept; integers give float32.
    """
    chosen = make_method(method, bits, sum_entries, overflow)
    values = np.asarray(x)
    if not np.can_cast(values.dtype, np.float64, "same_kind"):
        raise InputError(f"softmax needs real numbers, not {values.dtype}")
    if not -values.ndim <= axis < values.ndim:
        raise InputError(f"axis {axis} is out of range for an array of rank {values.ndim}")
    result = chosen.softmax(NumpyPrimitives(axis), as_float32(values))
    return result if values.dtype.kind in "biu" else result.astype(values.dtype, copy=False)
