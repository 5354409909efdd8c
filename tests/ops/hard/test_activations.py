"""Activations in every spelling, and the graph against the NumPy reading."""

import math

import numpy as np
import pytest

from onnxlut.arithmetic.floats.catalog import FUNCTIONS
from onnxlut.arithmetic.floats.numpy_floats import NumpyFloats
from onnxlut.arithmetic.floats.samples import sample_floats
from tests.no_divider import assert_divider_free, methods, model_of
from tests.support import normal, rewritten, run
from tools.small_models import one_function

FEED = {"x": normal(3, 40, scale=4)}
NUMBERS = {"half": 0.5, "one": 1.0, "three": 3.0, "root": math.sqrt(2), "toor": math.sqrt(0.5), "k": 1.702}
NUMBERS |= {"cubic": 0.044715, "slope": math.sqrt(2 / math.pi), "cap": 30.0}
ERF = "d = Div(x, root) e = Erf(d) a = Add(e, one)"
TANH = "t = Tanh(i) a = Add(one, t) h = Mul(half, x) y = Mul(h, a)"
SPELLINGS = [
    (f"{ERF} m = Mul(x, a) y = Mul(m, half)", "gelu"),
    (f"{ERF} m = Mul(half, x) y = Mul(m, a)", "gelu"),
    ("d = Mul(toor, x) e = Erf(d) a = Add(one, e) m = Mul(a, half) y = Mul(x, m)", "gelu"),
    (f"p = Pow(x, three) c = Mul(cubic, p) s = Add(x, c) i = Mul(slope, s) {TANH}", "gelu_tanh"),
    (f"q = Mul(x, cubic) c = Mul(q, x) s = Add(c, one) l = Mul(x, slope) i = Mul(l, s) {TANH}", "gelu_tanh"),
    ("s = Sigmoid(x) y = Mul(x, s)", "silu"),
    ("m = Mul(x, k) s = Sigmoid(m) y = Mul(s, x)", "silu"),
]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_graph_gives_the_bits_of_numpy_for_any_float(name):
    feed = {"x": sample_floats(5000).reshape(50, 100)}
    result = rewritten(one_function(name), no_divider=True)
    expected = NumpyFloats().evaluate(FUNCTIONS[name].approximate, feed["x"])
    np.testing.assert_array_equal(run(result.model, feed)[0], expected)
    assert run(result.model, {"x": np.zeros((0, 3), np.float32)})[0].shape == (0, 3)


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
@pytest.mark.parametrize(("text", "function"), SPELLINGS)
def test_a_decomposed_activation_is_one_site(text, function, dtype):
    feed, numbers = {"x": FEED["x"].astype(dtype)}, {name: dtype(n) for name, n in NUMBERS.items()}
    tolerance = 1e-5 if dtype == np.float32 else 4e-3
    report = assert_divider_free(model_of(text, feed, **numbers), feed, rtol=tolerance, atol=tolerance)
    assert methods(report) == {"activation": [function]}


@pytest.mark.parametrize(
    "text",
    [
        "y = com.microsoft.Gelu(x)",
        "y = com.microsoft.BiasGelu(x, bias)",
        "y = com.microsoft.FastGelu(x, bias)",
        "y = com.microsoft.QuickGelu(x)",
        "y = com.microsoft.QuickGelu<alpha = -0.5>(x)",
        "y = Selu(x)",
        "y = Celu<alpha = 2.5>(x)",
        "y = Elu<alpha = 0.3>(x)",
        "d = Div(x, cap) t = Tanh(d) y = Mul(t, cap)",
        # Near misses, which must not be taken for what they resemble.
        "d = Div(x, k) e = Erf(d) a = Add(e, one) m = Mul(x, a) y = Mul(m, half)",
        f"{ERF} m = Mul(d, a) y = Mul(m, half)",
        f"{ERF} m = Mul(x, a) g = Mul(m, half) y = Add(g, e)",
        "m = Mul(x, bias) s = Sigmoid(m) y = Mul(s, x)",
    ],
)
def test_other_forms_keep_their_meaning(text):
    assert_divider_free(model_of(text, FEED, bias=normal(40), **NUMBERS), FEED)
