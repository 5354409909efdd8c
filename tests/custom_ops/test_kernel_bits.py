"""Every kernel that this CPU runs gives the NumPy model's bits inside ONNX Runtime."""

import math
from functools import cache

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from onnxlut.choices import BITS, METHODS
from tests.custom_ops import cases
from tests.custom_ops.nodes import SETTINGS, Setting, assert_same_bits, rewritten


def assert_all_give(outputs, expected):
    for kernel, y in outputs.items():
        assert_same_bits(y, expected, f"{kernel} on {y.shape}")


@pytest.mark.parametrize("setting", SETTINGS, ids=str)
def test_every_kind_of_row_at_every_length(load, setting):
    run = load(rewritten(setting))
    for x in cases.inputs(setting.method):
        assert_all_give(run(x), setting.expected(x))


@pytest.mark.parametrize("bits", BITS)
@pytest.mark.parametrize("method", METHODS)
def test_rows_of_two_to_the_twenty(load, method, bits):
    setting, x = Setting(method, bits), cases.longest_rows()
    assert_all_give(load(rewritten(setting))(x), setting.expected(x))


def test_sums_past_32_bits_do_not_wrap(load):
    setting, x = Setting(bits=16), np.zeros((1, (1 << 22) + 5), np.float32)
    outputs = load(rewritten(setting))(x)
    assert_all_give(outputs, setting.expected(x))
    assert outputs["scalar"].sum(dtype=float) == pytest.approx(1, abs=0.025)


def test_any_floats(load):
    runner = cache(lambda setting: load(rewritten(setting)))
    shapes = st.tuples(st.integers(0, 9), st.integers(0, 100))
    values = st.sampled_from(
        [st.floats(width=32), st.floats(max_value=1e6, width=32), st.floats(-9, 9, width=32)]
    )

    @seed(0)
    @settings(max_examples=300, deadline=None, database=None)
    @given(st.sampled_from(SETTINGS), values.flatmap(lambda each: arrays(np.float32, shapes, elements=each)))
    def check(setting, x):
        assert_all_give(runner(setting)(x), setting.expected(x))

    check()


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_nan_and_infinity_are_seen_at_every_position(load, value):
    run = load(rewritten(Setting()))
    for position in range(7 * 70):
        x = np.zeros((7, 70), np.float32)
        x.flat[position] = value
        expected = Setting().expected(x)
        assert expected.flat[position] == 1
        assert_all_give(run(x), expected)


@pytest.mark.parametrize("shape", [(3, 40, 5, 37), (70, 1, 33, 1), (2, 0, 3, 4), (2, 3000, 3, 7)], ids=str)
@pytest.mark.parametrize("axis", range(-4, 4))
def test_any_axis_with_and_without_flattening(load, shape, axis):
    setting, x = Setting(), np.random.default_rng(0).normal(size=shape).astype(np.float32)
    assert_all_give(load(rewritten(setting, 4, axis), threads=2)(x), setting.expected(x, axis))

    rows = x.reshape(math.prod(shape[:axis]), math.prod(shape[axis:]))
    flattened = load(rewritten(setting, 4, axis, opset=11), threads=2)
    assert_all_give(flattened(x), setting.expected(rows).reshape(shape))


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("method", METHODS)
def test_rows_split_over_threads(load, method, threads):
    rng = np.random.default_rng(0)
    x = cases.spoiled(rng.normal(size=(1001, 197)).astype(np.float32), rng)
    assert_all_give(load(rewritten(Setting(method)), threads)(x), Setting(method).expected(x))
