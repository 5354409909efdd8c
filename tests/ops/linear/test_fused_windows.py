"""A convolution's window keeps its meaning on each axis, or the convolution stays as it is."""

import numpy as np
import pytest

import onnxlut
from tests.support import normal, op_types, run, sqnr, untyped

BODY = """f = Reshape(c, flat) t = Transpose<perm = [0, 2, 1]>(f) n = LayerNormalization(t, gain)
    y = MatMul(n, w)"""


@pytest.mark.parametrize(
    ("window", "taken"),
    [
        ("pads = [1, 0, 2, 1], strides = [1, 2]", True),
        ("dilations = [2, 1]", True),
        ("dilations = [1, 3], strides = [2, 1]", True),
        ('auto_pad = "VALID"', True),
        ('auto_pad = "SAME_UPPER"', False),
        ('auto_pad = "SAME_LOWER", strides = [2, 2]', False),
    ],
)
def test_windows(window, taken):
    weights = {"first": normal(32, 4, 1, 1), "kernel": normal(64, 32, 3, 2, scale=0.1), "flat": [0, 0, -1]}
    weights |= {"gain": np.ones(64, np.float32), "w": normal(64, 64)}
    feed, text = {"x": normal(2, 4, 9, 11)}, f"h = Conv(x, first) c = Conv<{window}>(h, kernel) {BODY}"
    model = untyped(text, feed, weights=weights)
    result = onnxlut.rewrite(model, backend="fused", float_ends=False).model
    assert sqnr(run(model, feed)[0], run(result, feed)[0]) > 28
    assert ("kernel" not in {tensor.name for tensor in result.graph.initializer}) == taken, op_types(result)
