"""Norms against float64, over float32's range."""

import numpy as np
import pytest

from onnxlut.arithmetic.floats import norms
from onnxlut.arithmetic.floats.numpy_floats import NumpyFloats
from tests.support import normal

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
evaluate = NumpyFloats().evaluate


def exact_norm(x, epsilon, centre):
    x = x - x.mean(-1, keepdims=True) if centre else x
    return x / np.sqrt((x * x).mean(-1, keepdims=True) + epsilon)


def normalised(x, epsilon, centre, known=True, part="value"):
    def function(x, count):
        found = norms.normalise(
            x, norms.Rows([-1], x.value.shape[-1] if known else count), epsilon, centre=centre
        )
        return getattr(found, part)

    return evaluate(function, x, x.shape[-1])


def rows_of_every_size(width):
    """Ordinary rows, and those with the least and the greatest sums of squares for their peaks."""
    shapes = np.stack([normal(width), np.eye(1, width)[0], np.resize([1, -1], width)])
    return (shapes * np.geomspace(1e-36, 1e18, 150)[:, None, None]).astype(np.float32).reshape(-1, width)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("centre", [False, True])
@pytest.mark.parametrize("epsilon", [0, 1e-30, 1e-12, 1e-5, 3, norms.LARGEST_EPSILON])
@pytest.mark.parametrize("width", [2, 768])
def test_the_inverse_deviation_has_its_stated_error(width, epsilon, centre, known):
    x = rows_of_every_size(width)
    wide = x.astype(np.float64)
    variance = (wide.var(-1) if centre else (wide * wide).mean(-1))[:, None]
    found = normalised(x, epsilon, centre, known, "inverse")
    np.testing.assert_allclose(found, (variance + epsilon) ** -0.5, rtol=6e-7)
    exact = exact_norm(wide, epsilon, centre)
    assert (
        abs(normalised(x, epsilon, centre, known) - exact) <= 1e-6 * abs(exact).max(-1)[:, None] + 1e-35
    ).all()


@pytest.mark.parametrize("epsilon", [1e-12, 1e-18])
def test_a_constant_row_is_centred_exactly(epsilon):
    x = np.ones((50, 768), np.float32) * normal(50, 1, scale=1e4)
    assert not normalised(x, epsilon, True).any()
    np.testing.assert_array_equal(normalised(x, epsilon, True, part="mean"), x[:, :1])
    np.testing.assert_allclose(normalised(x, epsilon, True, part="inverse"), epsilon**-0.5, rtol=1e-6)


def test_a_row_that_is_constant_but_for_its_last_bit_keeps_a_unit_size():
    x = np.ones((50, 768), np.float32) * normal(50, 1, scale=1e4)
    x[:, ::2] = np.nextafter(x[:, ::2], np.float32(0))
    np.testing.assert_allclose((normalised(x, 0, True) ** 2).mean(-1), 1, rtol=1e-5)


@pytest.mark.parametrize("centre", [False, True])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_spoils_its_own_row_only(value, centre):
    x = normal(3, 16)
    expected, x[1, 4] = normalised(x, 1e-5, centre), value
    expected[1] = np.nan
    np.testing.assert_array_equal(normalised(x, 1e-5, centre), expected)


@pytest.mark.parametrize("axes", [[-1], [0], []])
def test_lengths(axes):
    x = rows_of_every_size(6)[160:]
    x = np.ascontiguousarray(x.T) if axes == [0] else x if axes else x[100:103]
    exact = np.sqrt(np.square(x, dtype=np.float64).sum(tuple(axes) or None, keepdims=True))
    np.testing.assert_allclose(evaluate(lambda v: norms.length(v, norms.Rows(axes, v)), x), exact, rtol=2e-7)
    np.testing.assert_allclose(
        evaluate(lambda v: norms.unit_length(v, norms.Rows(axes, 18)), x), x / exact, rtol=6e-7
    )


def test_the_length_of_whole_sides_is_exact():
    sides = np.float32([[3, 4], [5, -12], [0, 0], [3e5, 4e5]])
    assert evaluate(lambda v: norms.length(v, norms.Rows([-1], v)), sides).ravel().tolist() == [5, 13, 0, 5e5]
