"""The butterflies are the Hadamard matrix, and a product that rotates its rows stays the same product."""

from functools import reduce

import numpy as np
import pytest

from onnxlut.arithmetic.linear import Product
from onnxlut.arithmetic.rotation import BLOCKS, rotate


@pytest.mark.parametrize("block", BLOCKS)
@pytest.mark.parametrize("shape", [(64,), (3, 150), (2, 3, 5), (1, 64), (0, 64), (3, 0)])
def test_whole_blocks_meet_sylvesters_matrix_and_the_rest_stays(block, shape):
    x = np.random.default_rng(0).integers(-99, 99, shape).astype(np.float32)
    hadamard = reduce(np.kron, [[[1, 1], [1, -1]]] * (block.bit_length() - 1))
    matrix = np.eye(shape[-1], dtype=np.float32)
    for start in range(0, shape[-1] - block + 1, block):
        matrix[start : start + block, start : start + block] = hadamard
    expected = x @ matrix
    np.testing.assert_array_equal(rotate(x, block), expected, strict=True)
    np.testing.assert_array_equal(x @ matrix, expected, "its input was changed")


def test_other_blocks_are_refused():
    with pytest.raises(ValueError, match="block is 48"):
        rotate(np.zeros(48, np.float32), 48)


def test_rotation_rescues_a_row_with_an_outlier():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, 256)).astype(np.float32)
    x[:, 7] = 100
    weights, scales = rng.integers(-127, 128, (256, 32), dtype=np.int8), np.ones(32, np.float32)
    factors = rng.choice(np.float32([-0.125, 0.125]), 256)
    plain = Product(weights, scales)(x) - x @ weights
    # These weights, turned back, are what the rotated product stands for.
    original = factors[:, None] * rotate(weights.T.astype(np.float32), 64).T
    turned = Product(weights, scales, factors=factors, rotation=64)(x) - x @ original
    assert turned.std() < plain.std() / 3
