"""Each metric on arrays small enough to work out by hand."""

import numpy as np
import pytest

from onnxlut.parity.metrics import Accumulator


@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_error_may_have_either_sign(sign):
    errors = Accumulator()
    errors.add(np.float32([1, 2, 3]), np.float32([1 + sign * 0.5, 2 - sign * 0.25, 3]))
    assert errors.result().max_error == 0.5
