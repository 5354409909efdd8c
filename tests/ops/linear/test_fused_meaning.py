"""Each thing that a fused layer takes in keeps its meaning, on inputs where a slip would show.

Rounding to 8 bits hides a small slip, so the inputs here make it large, or leave nothing to round.
"""

import itertools
import math

import numpy as np
import pytest

import onnxlut
from tests.support import normal, op_types, run, sqnr, untyped

W = {"w": normal(64, 48, scale=0.125), "gain": 1 + normal(64, scale=0.1)}
X = {"x": normal(2, 7, 64)}


def fused(text, feed, weights, least=33):
    """The ops of the result, whose output has the original's shape and nearly its values."""
    domains = ["com.microsoft"] * ("microsoft" in text)
    model = untyped(text, feed, "y", 23, weights, domains)
    result = onnxlut.rewrite(model, backend="fused", float_ends=False).model
    assert sqnr(run(model, feed)[0], run(result, feed)[0]) > least
    return op_types(result)


@pytest.mark.parametrize("steps", list(itertools.product(["Add", "Mul"], repeat=3)), ids="-".join)
@pytest.mark.parametrize("size", [(), (48,)], ids=["scalar", "vector"])
def test_biases_and_scales_in_any_order(steps, size):
    text = "h0 = MatMul(x, w) " + " ".join(f"h{i + 1} = {op}(h{i}, c{i})" for i, op in enumerate(steps))
    constants = {f"c{i}": np.float32(3 * (-1) ** i + normal(*size, seed=i, scale=0.5)) for i in range(3)}
    assert fused(f"{text} y = Identity(h3)", X, W | constants) == ["LutLinear"]


@pytest.mark.parametrize("op", ["Add", "Mul"])
@pytest.mark.parametrize("shape", [(1, 1, 1, 48), (1, 1, 1, 1), (7, 1), (7, 48)], ids=str)
def test_a_constant_that_adds_axes_or_differs_by_row(op, shape):
    fused(f"h = MatMul(x, w) y = {op}(h, c)", X, W | {"c": 2 + normal(*shape)})


NORMS = {
    "layer": "n = LayerNormalization<epsilon = {}>(x, gain)",
    "rms": "n = RMSNormalization<epsilon = {}>(x, gain)",
    "simplified": "n = SimplifiedLayerNormalization<epsilon = {}>(x, gain)",
    "decomposed": """e = Constant<value_float = {}>() q = Mul(x, x) last = Constant<value_ints = [-1]>()
        v = ReduceMean(q, last) a = Add(v, e) r = Sqrt(a) d = Div(x, r) n = Mul(d, gain)""",
}


@pytest.mark.parametrize("epsilon", [1e-12, 1e-6, 1e-3, 0.5])
@pytest.mark.parametrize("form", NORMS)
def test_a_norms_epsilon_where_the_variance_is_as_small(form, epsilon):
    text = f"{NORMS[form].format(f'{epsilon:.12f}')} y = MatMul(n, w)"
    assert fused(text, {"x": X["x"] * np.float32(math.sqrt(epsilon))}, W) == ["LutLinear"]


@pytest.mark.parametrize("axes", [[1], [1, 2]], ids=str)
def test_a_norm_over_other_axes_stays_outside(axes):
    text = "q = Mul(x, x) v = ReduceMean(q, axes) a = Add(v, e) r = Sqrt(a) n = Div(x, r) y = MatMul(n, w)"
    rows = np.float32(np.arange(1, 8))[:, None]
    assert "ReduceMean" in fused(text, {"x": X["x"] * rows}, W | {"axes": axes, "e": np.float32(1e-5)})


TANH_GELU = """c = Pow(h, three) d = Mul(c, cubic) e = Add(h, d) f = Mul(e, slope) t = Tanh(f) g = Add(t, one)
    m = Mul(h, half) y = Mul(m, g)"""
NUMBERS = {"three": 3, "cubic": 0.044715, "slope": math.sqrt(2 / math.pi), "one": 1, "half": 0.5}


@pytest.mark.parametrize(
    "activation",
    [
        "y = Gelu(h)",
        'y = Gelu<approximate = "tanh">(h)',
        "y = com.microsoft.Gelu(h)",
        "y = com.microsoft.FastGelu(h)",
        "y = com.microsoft.QuickGelu(h)",
        "y = com.microsoft.QuickGelu<alpha = 1.5>(h)",
        "s = Sigmoid(h) y = Mul(h, s)",
        TANH_GELU,
    ],
)
def test_each_activation_takes_its_own_table(activation):
    """An input of zeros leaves the bias, unrounded. The two GELUs are only 5e-4 apart."""
    weights = {"w": normal(64, 512), "b": np.linspace(-6, 6, 512, dtype=np.float32)}
    weights |= {name: np.float32(number) for name, number in NUMBERS.items()}
    feed, text = {"x": np.zeros((1, 64), np.float32)}, f"p = MatMul(x, w) h = Add(p, b) {activation}"
    model = untyped(text, feed, "y", 20, weights, ["com.microsoft"])
    result = onnxlut.rewrite(model, backend="fused", float_ends=False).model
    assert op_types(result) == ["LutLinear"]
    is_silu = "Quick" in activation or "Sigmoid" in activation
    np.testing.assert_allclose(
        run(result, feed)[0], run(model, feed)[0], rtol=0, atol=1e-3 if is_silu else 2.5e-4
    )


@pytest.mark.parametrize("relu", ["y = Relu(s)", "y = Identity(s)"])
@pytest.mark.parametrize("shape", [(2, 7, 48), (1, 7, 48), (2, 1, 48), (2, 7, 1)], ids=str)
def test_a_residual_that_broadcasts_only_at_run_time(shape, relu):
    assert fused(f"h = MatMul(x, w) s = Add(h, r) {relu}", X | {"r": normal(*shape)}, W) == ["LutLinear"]
