"""QLinearSoftmax, against ONNX Runtime's own."""

import numpy as np
import pytest

from tests.support import BACKENDS, DIVIDING, normal, op_types, rewritten, run, untyped


def case(dtype, attributes, opset=17, levels=256, fed=False):
    low = np.iinfo(dtype).min
    feed = {"x": (normal(3, 9, 14, scale=30) + low + 128).clip(low, low + 255).astype(dtype)}
    weights = {
        "xs": np.float32(0.08),
        "xz": dtype(low + 100),
        "ys": np.array(1 / levels, "f"),
        "yz": dtype(low),
    }
    feed |= {"ys": weights.pop("ys")} if fed else {}
    text = f"y = com.microsoft.QLinearSoftmax<{attributes}>(x, xs, xz, ys, yz)"
    return untyped(text, feed, opset=opset, weights=weights, domains=["com.microsoft"]), feed


def errors(model, feed, **options):
    result = rewritten(model, **options)
    assert result.report.sites_replaced == 1
    assert "QLinearSoftmax" not in op_types(result.model)
    (wanted,), (actual,) = run(model, feed), run(result.model, feed)
    assert (actual.dtype, actual.shape) == (wanted.dtype, wanted.shape)
    return result, abs(actual.astype(int) - wanted)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("opset", [11, 17])
@pytest.mark.parametrize(
    "attributes", ["opset = 13", "opset = 13, axis = 1", "opset = 11", "opset = 11, axis = 1"]
)
@pytest.mark.parametrize("dtype", [np.uint8, np.int8])
def test_levels_stay_close(dtype, attributes, opset, backend):
    result, error = errors(*case(dtype, attributes, opset), backend=backend)
    assert error.max() <= 6
    assert error.mean() < 0.5
    assert not {"QuantizeLinear", *DIVIDING} & set(op_types(result.model))


@pytest.mark.parametrize("fed", [False, True])
@pytest.mark.parametrize("levels", [255, 10.9, 1000])
def test_the_output_is_scaled_and_saturates_as_in_the_kernel(levels, fed):
    _, error = errors(*case(np.uint8, "opset = 13", levels=levels, fed=fed), bits=16)
    assert error.mean() < levels / 1000 + 0.02
