"""The divider-free arithmetic against float64, over all of float32's range."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from onnxlut.arithmetic.floats import activations, division, exponentials
from onnxlut.arithmetic.floats.catalog import FUNCTIONS
from onnxlut.arithmetic.floats.numpy_floats import NumpyFloats
from onnxlut.arithmetic.floats.samples import sample_floats

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
evaluate = NumpyFloats().evaluate
ANY_FLOATS = arrays(np.float32, 32, elements=st.floats(width=32), fill=st.nothing())


def assert_within(found, exact, relative, absolute=2.0**-140):
    assert found.dtype == np.float32
    finite = np.isfinite(exact.astype(np.float32))
    np.testing.assert_array_equal(found[~finite], exact[~finite].astype(np.float32))
    allowed = relative * abs(exact) + absolute
    assert (abs(found - exact) <= allowed)[finite].all()


def assert_as_stated(name, x):
    f = FUNCTIONS[name]
    assert_within(evaluate(f.approximate, x), f.exact(x.astype(np.float64)), f.relative, f.absolute)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_stated_error_holds_in_every_octave(name):
    assert_as_stated(name, sample_floats(60_000))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(ANY_FLOATS)
def test_the_stated_error_holds_for_any_float(x):
    for name in FUNCTIONS:
        assert_as_stated(name, x)


@pytest.mark.parametrize("exact", [False, True])
def test_quotients_of_any_floats(exact):
    a = sample_floats(60_000)
    b = np.random.default_rng(0).permutation(a) + np.float32(0)
    found = evaluate(partial(division.divide, exact=exact), a, b)
    # Beyond 2^126 a reciprocal is subnormal, and has up to two bits fewer.
    assert_within(found, a.astype(np.float64) / b, np.where(abs(b) > 2.0**126, 4e-7, 2e-7))


def test_exact_quotients_and_roots_have_the_bits_of_a_divider():
    a, b = np.meshgrid(*[np.arange(1, 400, dtype=np.float32)] * 2)
    np.testing.assert_array_equal(evaluate(partial(division.divide, exact=True), a, b), a / b)
    by_constants = partial(division.divide_by_constant, divisor=b, exact=True)
    np.testing.assert_array_equal(evaluate(by_constants, a), a / b)
    np.testing.assert_array_equal(evaluate(division.square_root, a * a), a)
    assert (evaluate(division.divide, a, b) != a / b).any()


@pytest.mark.parametrize("divisor", [0, 1e-42, 3e38, np.inf, -7])
def test_a_constant_divisor_need_not_have_a_reciprocal(divisor):
    a = sample_floats(2000)
    found = evaluate(partial(division.divide_by_constant, divisor=divisor), a)
    assert_within(found, a.astype(np.float64) / float(np.float32(divisor)), 4e-7)


def test_values_that_a_floor_may_read_are_exact():
    powers = np.ldexp(np.float32(1), np.arange(-126, 128))
    logs = np.log(powers.astype(np.float64)).astype(np.float32)
    np.testing.assert_array_equal(evaluate(exponentials.logarithm, powers), logs)
    np.testing.assert_array_equal(evaluate(division.reciprocal, powers), 1 / powers)
    for name, x, y in ("exponential", 0, 1), ("cosine", 0, 1), ("sigmoid", 0, 0.5), ("tanh", 20, 1):
        assert evaluate(FUNCTIONS[name].approximate, x) == y


def test_powers_keep_signs_and_special_cases():
    values = np.float32([0, 1, -1, 0.3, -0.3, 2, -2, 3, -3, 0.5, 7.5, 1e20, 1e-20, np.inf, -np.inf, np.nan])
    x, y = np.meshgrid(values, values)
    assert_within(evaluate(exponentials.power, x, y), x.astype(np.float64) ** y, 2e-5)


@pytest.mark.parametrize("exponent", [0, 1, 2, 3, 7, 16, -1, -2, -16, 0.5, -0.5, 1.5, -0.25, 17])
def test_constant_powers(exponent):
    x = sample_floats(5000) + np.float32(0)
    x = x[x > -np.inf]
    found = evaluate(partial(exponentials.constant_power, exponent=exponent), x)
    multiplied = exponentials.is_multiplied_out(exponent)
    assert_within(found, x.astype(np.float64) ** exponent, 3e-6 if multiplied else 2e-5)


@pytest.mark.parametrize("slope", [1.702, 0.1, -1])
def test_silu_with_a_slope(slope):
    x = np.linspace(-300, 300, 20_001, dtype=np.float32)
    found = evaluate(partial(activations.silu, slope=slope), x)
    assert_within(found, x / (1 + np.exp(-slope * x.astype(np.float64))), 3e-7, 1e-5 / abs(slope))
