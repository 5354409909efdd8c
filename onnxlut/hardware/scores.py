"""The inputs of test vectors: float32, in rows."""

from pathlib import Path

import numpy as np

from onnxlut.arithmetic.floats.samples import sample_floats
from onnxlut.arithmetic.softmax.numpy_primitives import Array, as_float32
from onnxlut.arithmetic.softmax.primitives import MAX_ROW_LENGTH
from onnxlut.errors import InputError
from onnxlut.parity.array_files import read_npy

MAX_ELEMENTS = 2 * MAX_ROW_LENGTH


def sample_scores(rows: int, length: int) -> Array:
    """Seeded Gaussian rows of many spreads, but rows 1 to 4 are masked, one-hot, flat and all -inf."""
    _check_size(rows, length)
    rng = np.random.default_rng(0)
    spreads = 2.0 ** (1 - np.arange(rows) % 11 * 0.5)
    x = (rng.standard_normal((rows, length)) * spreads[:, None]).astype(np.float32)
    x[1:2, 1::2], x[2:3, 1:], x[3:4], x[4:5] = -np.inf, -10_000, 0, -np.inf
    return x


def sample_arguments(rows: int, length: int) -> Array:
    _check_size(rows, length)
    return sample_floats(rows * length).reshape(rows, length)


def read_scores(path: Path) -> Array:
    """A user's scores, with softmax along their last axis."""
    try:
        scores = read_npy(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if scores.dtype.kind not in "fiu" or not scores.ndim or not scores.size:
        raise InputError(f"{path} must hold rows of numbers, not {scores.dtype} in the shape {scores.shape}")
    _check_size(scores.size // scores.shape[-1], scores.shape[-1])
    return np.ascontiguousarray(as_float32(scores)).reshape(-1, scores.shape[-1])


def _check_size(rows: int, length: int) -> None:
    if length > MAX_ROW_LENGTH or rows * length > MAX_ELEMENTS:
        raise InputError(
            f"{rows:,} rows of {length:,} are over the limit of {MAX_ROW_LENGTH:,} elements a row "
            f"and {MAX_ELEMENTS:,} in all"
        )
