"""A norm with no `epsilon` has its op's default, which shows where the variance is as small."""

import numpy as np
import pytest

import onnxlut
from tests.support import normal, run, sqnr, untyped


@pytest.mark.parametrize("size", [1e-6, 3e-3])
@pytest.mark.parametrize(
    "node",
    [
        "LayerNormalization(x, gain)",
        "RMSNormalization(x, gain)",
        "SimplifiedLayerNormalization(x, gain)",
        "InstanceNormalization(x, gain, gain)",
        "GroupNormalization<num_groups = 2>(x, gain, gain)",
        "com.microsoft.SkipLayerNormalization(x, x, gain)",
        "com.microsoft.SkipSimplifiedLayerNormalization(x, x, gain)",
    ],
)
def test_the_default_epsilon(node, size):
    feed = {"x": normal(2, 8, 8, scale=size)}
    model = untyped(f"y = {node}", feed, "y", 23, {"gain": np.ones(8, np.float32)}, ["com.microsoft"])
    result = onnxlut.rewrite(model, no_divider=True)
    assert not result.report.hard_ops
    assert sqnr(run(model, feed)[0], run(result.model, feed)[0]) > 60
