"""Rotation of blocks of channels by a Hadamard matrix, which spreads an outlier over its block."""

import numpy as np
from numpy.typing import NDArray

BLOCKS = (16, 32, 64)


def rotate(x: NDArray[np.float32], block: int) -> NDArray[np.float32]:
    """Each whole block of the last axis times Sylvester's matrix of 1 and -1. A block of 0 rotates nothing.

    The matrix is symmetric, and its square is `block` times the identity. Channels past the last whole block
    stay as they are. The kernels give these very bits: they too pair neighbours first, and halves last.
    """
    if block == 0:
        return x
    if block not in BLOCKS:
        raise ValueError(f"a rotation's block is {block}; it must be 0 or one of {BLOCKS}")
    whole = x.shape[-1] - x.shape[-1] % block
    # With the channels first, every butterfly runs along contiguous memory.
    channels = x[..., :whole].reshape(-1, block).T.copy()
    rotate_columns(channels)
    return np.concatenate([channels.T.reshape(*x.shape[:-1], whole), x[..., whole:]], -1)


def rotate_columns(channels: NDArray[np.float32]) -> None:
    """The same in place, for a contiguous matrix that has one block in each column."""
    block = len(channels)
    with np.errstate(all="ignore"):
        for stage in range(block.bit_length() - 1):
            pairs = channels.reshape(block >> (stage + 1), 2, channels.shape[1] << stage)
            sums = pairs[:, 0] + pairs[:, 1]
            np.subtract(pairs[:, 0], pairs[:, 1], out=pairs[:, 1])
            pairs[:, 0] = sums
