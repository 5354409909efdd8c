"""The graph back end on a provider that rounds every float to half precision."""

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.model.files.load import load
from onnxlut.parity.float16 import LARGEST, Float16Runner
from tests.score_rows import SETTINGS, setting_id
from tests.support import normal, rewritten, sqnr, untyped

FORMS = {
    "attention": ("p = Softmax(x)  y = MatMul(p, v)", "int"),
    "attention without bytes": ("p = Softmax(x)  y = MatMul(p, v)", "float"),
    "int": ("y = Softmax(x)", "int"),
    "float": ("y = Softmax(x)", "float"),
}
every_form = pytest.mark.parametrize("form", FORMS)
every_method = pytest.mark.parametrize("method", ["exp2", "rexp", "lut2d"])


def lowered(form, feed, ranks=True, **options):
    text, carry = FORMS[form]
    return rewritten(untyped(text, feed, ranks=ranks), quantize=True, carry=carry, **options).model


@pytest.fixture
def in_float16(tmp_path):
    def run(form, x, v, **options):
        """The result, what it is in float32, and what overflowed."""
        feed = {"x": x.astype(np.float16).astype(np.float32), "v": v}
        runner = Float16Runner(load(lowered(form, feed, **options)), tmp_path / "model.onnx", 1)
        weights = onnxlut.softmax(feed["x"], **options)
        return runner(feed)["y"], weights @ v if "attention" in form else weights, list(runner.overflows)

    return run


@every_form
@pytest.mark.parametrize(
    "setting", [s for s in SETTINGS if s["bits"] == 8 or "sum_entries" in s], ids=setting_id
)
def test_every_sum_stays_within_the_tables(in_float16, form, setting):
    """Row `n` has `n` equal scores and one lower, so the sums come near every boundary."""
    x = np.where(np.arange(280) < np.arange(280)[:, None], 0, -np.inf).repeat(3, 0)
    x[3:, -1] = -np.random.default_rng(0).random(len(x) - 3) * 2
    y, expected, overflows = in_float16(form, x, 1 + normal(280, 4), **setting)
    assert not overflows
    # A rounded sum may take the next entry, so most rows are close, and not all.
    errors = np.abs(y - expected).max(1) / np.abs(expected).max(1).clip(1e-9)
    assert np.isfinite(y).all()
    assert np.quantile(errors, 0.9) < 0.05


@every_form
@every_method
@pytest.mark.parametrize("bits", [8, 16])
def test_thousands_of_keys_and_large_values(in_float16, form, method, bits):
    x = normal(16, 8000) * np.geomspace(0.01, 4, 16)[:, None]
    y, expected, overflows = in_float16(form, x, 50 + normal(8000, 4), method=method, bits=bits)
    assert not overflows
    assert sqnr(expected, y) > 30


@every_form
@every_method
@pytest.mark.parametrize("bits", [8, 16])
def test_masks_and_values_that_are_not_finite(in_float16, form, method, bits):
    x = normal(9, 40)
    x[0], x[1], x[2, 5:], x[3, 5:], x[4, 5:] = -np.inf, -LARGEST, -np.inf, -LARGEST, -10000
    x[5, 3], x[6, 1::2], x[7, 7], x[8] = np.inf, np.inf, np.nan, np.nan
    y, expected, _ = in_float16(form, x, np.eye(40, dtype=np.float32), method=method, bits=bits)
    assert ((y >= 0) & (y <= 1.01)).all()
    agreed = 7 if "attention" in form else 9
    np.testing.assert_array_equal(y[:agreed] == 0, expected[:agreed] == 0)
    np.testing.assert_allclose(y[:agreed], expected[:agreed], rtol=0.05)


@every_form
@every_method
def test_constants_are_normal_in_float16(form, method):
    """But for the bound on a row's peak, which is the largest float of any width."""
    model = lowered(form, {"x": normal(4, 4096), "v": normal(4096, 4)}, "static", method=method)
    floats = [t for t in model.graph.initializer if t.data_type == onnx.TensorProto.FLOAT]
    sizes = np.abs(np.concatenate([onnx.numpy_helper.to_array(t).ravel() for t in floats]))
    sizes = sizes[(sizes > 0) & (sizes < np.finfo(np.float32).max)]
    assert 2**-14 <= sizes.min() <= sizes.max() <= LARGEST
