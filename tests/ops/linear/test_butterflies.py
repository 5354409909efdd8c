"""With `--no-divider`, a rotation is sums and differences, and gives what the MatMul gives."""

import numpy as np
import pytest

from tests.no_divider import model_of
from tests.support import normal, op_types, rewritten, run, sqnr


@pytest.mark.parametrize(("opset", "ranks"), [(11, True), (14, False), (18, True)])
@pytest.mark.parametrize("width", [128, 48, 70])
def test_the_same_rotation_with_no_float_product(width, opset, ranks):
    feed = {"x": normal(2, 9, width)}
    feed["x"][..., 3] *= 30
    model = model_of("y = MatMul(x, w)", feed, opset=opset, ranks=ranks, w=normal(width, 64))
    by_product, by_sums = (rewritten(model, quantize=True, no_divider=flag).model for flag in (False, True))
    assert "MatMul" in op_types(by_product) and "MatMul" not in op_types(by_sums)
    assert sqnr(run(by_product, feed)[0], run(by_sums, feed)[0]) > 60
    for shape in (0, 9), (2, 0):
        assert run(by_sums, {"x": np.zeros((*shape, width), np.float32)})[0].shape == (*shape, 64)
