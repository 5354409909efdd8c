"""The graphs of `--no-divider` on a provider that computes in float16: right, and with no overflow."""

import numpy as np
import pytest

from onnxlut.model.files.weights import Model
from onnxlut.parity.float16 import Float16Runner
from tests.no_divider import model_of
from tests.support import normal, rewritten, run, sqnr

X = normal(6, 768) * np.float32([[0], [0.02], [0.3], [5], [40], [2]])
X[5, 7] = 3000
FEED = {"x": X, "a": normal(6, 768, scale=3), "p": np.exp(normal(6, 768, scale=1.5))}


def in_float16(model, feed, folder):
    runner = Float16Runner(Model(rewritten(model, no_divider=True).model), folder / "model.onnx", 1)
    found = runner(feed)["y"]
    assert not runner.overflows
    return found


@pytest.mark.parametrize("ranks", ["static", True])
@pytest.mark.parametrize(
    "text",
    [
        "y = LayerNormalization<epsilon = 1e-12>(x, g)",
        "y = RMSNormalization<epsilon = 1e-6>(x, g)",
        "y = LpNormalization(x)",
        "y = ReduceL2(x, last)",
        "y = Gelu(x)",
        "y = Tanh(x)",
        "s = Sigmoid(x) y = Mul(x, s)",
        "y = Div(a, p)",
        "y = Sqrt(p)",
        "y = Log(p)",
        "y = Sin(a)",
        "y = LogSoftmax(a)",
        "q = QuantizeLinear(x, step) y = DequantizeLinear(q, step)",
    ],
)
def test_ordinary_inputs(text, ranks, tmp_path):
    model = model_of(text, FEED, opset=23, ranks=ranks, g=normal(768), last=[-1], step=0.3)
    assert sqnr(run(model, FEED)[0], in_float16(model, FEED, tmp_path)) > 50


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
@pytest.mark.parametrize("op", ["Div", "Mod"])
def test_integers_up_to_2048_are_exact(op, dtype, tmp_path):
    divisors = np.array([*range(1, 20), -3, -7, 100, 683, 1023, 1025, 1999, -2047], dtype)
    feed = {"a": np.arange(-2048, 2049, dtype=dtype), "b": divisors[:, None]}
    model = model_of(f"y = {op}(a, b)", feed)
    np.testing.assert_array_equal(in_float16(model, feed, tmp_path), run(model, feed)[0])
