"""The NumPy model of the linear ops is close to the exact functions."""

import math

import numpy as np
import pytest

from onnxlut.arithmetic import linear
from onnxlut.arithmetic.noise import decibels
from tests.custom_ops.linear.cases import hard_rows, normal
from tests.custom_ops.linear.nodes import random_product

RNG = np.random.default_rng(0)


def sqnr(exact, actual):
    return decibels(np.square(exact, dtype=float).sum(), np.square(exact - actual, dtype=float).sum())


def test_levels_fit_a_byte_and_lose_half_a_step_at_most():
    sizes = np.geomspace(1e-30, 1e37, 4000, dtype=np.float32)[:, None]
    x = np.concatenate([normal(RNG, 4000, 3) * sizes, hard_rows(RNG, 3)])
    x = x[np.isfinite(x).all(1)]
    levels, scale = linear.quantize(x)
    assert (levels.max(1, initial=0) - levels.min(1, initial=0)).max() == 255
    assert (abs(levels * scale.astype(float) - x) <= 0.5001 * scale).all()


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_a_product_has_the_noise_of_8_bits_at_any_size(size):
    product, x = random_product(RNG, 600, 50, bias=False), normal(RNG, 20, 600) * np.float32(size)
    assert sqnr(x @ (product.weights * product.scales.astype(float)), product(x)) > 43


def test_a_large_channel_does_not_set_the_range():
    product, x = random_product(RNG, 100, 50, (7,), bias=False), normal(RNG, 20, 100)
    product.large[:] = 0
    exact = np.delete(x, 7, 1) @ np.delete(product.weights * product.scales, 7, 0)
    x[:, 7] = 1e6
    assert sqnr(exact, product(x)) > 43


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_norms_are_exact_to_rounding(centred, size):
    x, gain = (normal(RNG, 20, 333) + 3) * np.float32(size), normal(RNG, 333)
    distance = x - x.mean(1, float, keepdims=True) * centred
    exact = distance / np.sqrt(np.square(distance).mean(1, keepdims=True) + 1e-20) * gain
    assert sqnr(exact, linear.Norm(gain, None, 1e-20, centred)(x)) > 120


@pytest.mark.parametrize(
    ("activation", "gate", "worst"),
    [
        (linear.gelu(), lambda x: math.erfc(-x / 2**0.5) / 2, 4e-4),
        (
            linear.gelu_tanh(),
            lambda x: (1 + math.tanh((2 / math.pi) ** 0.5 * (x + 0.044715 * x**3))) / 2,
            4e-4,
        ),
        (linear.silu(), lambda x: (1 + math.tanh(x / 2)) / 2, 6e-4),
        (linear.silu(1.702), lambda x: (1 + math.tanh(0.851 * x)) / 2, 2e-3),
        (linear.relu(), lambda x: float(x > 0), 0),
    ],
)
def test_activations_hold_over_all_of_float(activation, gate, worst):
    sizes = np.concatenate([np.linspace(0, 20, 20001), np.geomspace(1e-30, 3e38, 500)])
    x = np.concatenate([sizes, -sizes]).astype(np.float32)
    error = abs(activation(x) - [value * gate(value) for value in x.tolist()])
    assert (error <= np.minimum(worst, abs(x) * 2e-3)).all()
    ends = activation(np.float32([np.inf, -np.inf, np.nan]))
    np.testing.assert_array_equal(ends, [np.inf, 0, np.nan])
