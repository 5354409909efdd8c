"""The divider-free arithmetic where every constant and result is rounded to float16, as on an NPU."""

from functools import partial

import numpy as np
import pytest

from onnxlut.arithmetic.floats import division, exponentials, norms, quantizing, rows
from onnxlut.arithmetic.floats.catalog import FUNCTIONS
from onnxlut.arithmetic.floats.numpy_floats import NumpyFloats
from tests.arithmetic.test_norms import exact_norm
from tests.support import normal, sqnr

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
TINY, LARGEST = np.finfo(np.float16).tiny, np.finfo(np.float16).max


class HalfFloats(NumpyFloats):
    """Providers differ in what becomes of a value that is too large, and of a subnormal one."""

    def __init__(self, kind):
        super().__init__()
        self.kind = kind

    def rounded(self, x, clips=False):
        x = np.clip(x, -LARGEST, LARGEST) if clips or self.kind == "saturating" else x
        x = np.asarray(x, np.float16).astype(np.float32)
        return np.where(abs(x) < TINY, np.float32(0), x) if self.kind == "flushing" else x

    def constant(self, value):
        return self.rounded(np.asarray(value, np.float32), self.kind == "clipped constants")

    def apply(self, *step):
        return self.rounded(super().apply(*step))

    def clip(self, x, low, high):
        return super().clip(x, self.constant(low), self.constant(high))

    def look_up(self, *arguments):
        return self.constant(super().look_up(*arguments))

    def reduce(self, *arguments):
        return self.rounded(super().reduce(*arguments))


@pytest.fixture(params=["IEEE", "clipped constants", "saturating", "flushing"])
def evaluate(request):
    return HalfFloats(request.param).evaluate


def half(x):
    return np.asarray(x, np.float16).astype(np.float64)


POSITIVE = np.arange(0x0400, 0x7C00, dtype=np.uint16).view(np.float16).astype(np.float64)
NORMAL = np.concatenate([POSITIVE, -POSITIVE, [0]])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_normal_float16(name, evaluate):
    exact = FUNCTIONS[name].exact(NORMAL)
    # An angle's own rounding grows with it, and softsign's reciprocal is subnormal above 2^14.
    reach = {"sine": 8, "cosine": 8, "softsign": 2**13}.get(name, LARGEST)
    fits = (abs(exact) < LARGEST * 0.99) & (abs(NORMAL) <= reach)
    keeps_small_results = name in ("reciprocal", "inverse_root", "square_root", "exponential")
    allowed = 8e-3 * abs(exact) + (2 * TINY if keeps_small_results else 8e-3)
    assert (abs(evaluate(FUNCTIONS[name].approximate, NORMAL) - exact) <= allowed)[fits].all()


@pytest.mark.parametrize("name", ["gelu", "gelu_tanh", "silu", "tanh", "sigmoid"])
def test_activations_of_ordinary_values(name, evaluate):
    x = half(normal(5000, scale=2))
    assert sqnr(FUNCTIONS[name].exact(x), evaluate(FUNCTIONS[name].approximate, x)) > 55


@pytest.mark.parametrize("exact", [False, True])
def test_quotients(exact, evaluate):
    a, b = half(normal(2000, scale=100)), half(np.geomspace(0.02, 3000, 2000))
    found = evaluate(partial(division.divide, exact=exact), a, b)
    np.testing.assert_allclose(found, a / b, rtol=4e-3, atol=2 * TINY)


def test_powers(evaluate):
    x, y = np.meshgrid(half(np.geomspace(0.1, 30, 50)), half([-1.5, 0, 0.3, 2.2]))
    np.testing.assert_allclose(evaluate(exponentials.power, x, y), x**y, rtol=2e-2)


def test_quantizing(evaluate):
    x = half(normal(2000, scale=5))
    found = evaluate(lambda *v: quantizing.level(quantizing.steps_of(*v), 3, -128, 127), x, 0.1, 10)
    gaps = abs(found - (np.rint(x * 10) + 3).clip(-128, 127))
    assert gaps.max() <= 1 and gaps.mean() < 0.03


@pytest.mark.parametrize("centre", [False, True])
@pytest.mark.parametrize("epsilon", [1e-12, 1e-5, 0])
@pytest.mark.parametrize("width", [16, 768, 4096])
def test_norms_of_rows_of_any_size(width, epsilon, centre, evaluate):
    x = normal(12, width) * np.geomspace(0.01, 300, 12)[:, None]
    x[::3, 5] = np.geomspace(3, 30_000, 4)  # As a language model's outliers.
    found = evaluate(lambda v: norms.normalise(v, norms.Rows([-1], width), epsilon, centre=centre).value, x)
    flushes = not evaluate(abs, TINY / 2)  # The squares of an outlier's neighbours are then lost.
    assert min(map(sqnr, exact_norm(half(x), epsilon, centre), found)) > (36 if flushes else 55)


@pytest.mark.parametrize("epsilon", [1e-12, 1e-5, 0])
def test_constant_rows_become_zeros(epsilon, evaluate):
    x = np.ones((4, 384)) * [[0], [0.3], [-7.7], [1000]]
    assert not evaluate(
        lambda v: norms.normalise(v, norms.Rows([-1], 384), epsilon, centre=True).value, x
    ).any()


def test_sums_over_an_image(evaluate):
    x = half(normal(2, 100_000, scale=3) + 5)
    found = evaluate(lambda v: norms.normalise(v, norms.Rows([-1], 100_000), 1e-5, centre=True).value, x)
    assert sqnr(exact_norm(x, 1e-5, True), found) > 48


def test_lengths(evaluate):
    x = half(normal(9, 384) * np.geomspace(0.003, 1000, 9)[:, None])
    exact = np.linalg.norm(x, axis=-1, keepdims=True)
    np.testing.assert_allclose(evaluate(lambda v: norms.length(v, norms.Rows([-1], v)), x), exact, rtol=2e-3)
    assert sqnr(x / exact, evaluate(lambda v: norms.unit_length(v, norms.Rows([-1], 384)), x)) > 55


def test_log_softmax(evaluate):
    x = half(normal(4, 3000, scale=4))
    exact = x - np.log(np.exp(x).sum(-1, keepdims=True))
    assert sqnr(exact, evaluate(lambda v: rows.log_softmax(v, [-1]), x)) > 55
