"""Every kernel that this CPU runs gives the NumPy model's bits, for each row whatever the others hold."""

from dataclasses import replace

import numpy as np
import pytest

import onnxlut
from onnxlut.arithmetic.linear import Norm, gelu
from tests.custom_ops.linear import cases
from tests.custom_ops.linear.nodes import Case, random_product
from tests.custom_ops.nodes import assert_same_bits

NAMED = dict([*cases.named_cases(), *cases.embedding_cases()])


def run(case, threads=1):
    session = onnxlut.session(case.model(), threads)
    names = [output.name for output in session.get_outputs()]
    return dict(zip(names, session.run(None, case.feeds()), strict=True))


def one_nan(x):
    return np.where(np.isnan(x), np.float32(np.nan), x)


@pytest.fixture
def check(kernels, monkeypatch):
    def on_every_kernel(case, threads):
        expected = case.expected()
        for kernel in kernels:
            monkeypatch.setenv("ONNXLUT_KERNEL", kernel)
            outputs = run(case, threads)
            assert outputs.keys() == expected.keys()
            for name, y in outputs.items():
                assert_same_bits(one_nan(y), one_nan(expected[name]), f"{kernel}, {name}")

    return on_every_kernel


@pytest.mark.parametrize("seed", range(200))
def test_random_layers(check, seed):
    check(cases.random_case(seed), 1 + seed % 2)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("name", NAMED)
def test_named_layers(check, name, threads):
    check(NAMED[name], threads)


@pytest.mark.parametrize("normed", [False, True])
def test_a_row_is_the_same_alone_and_among_hard_rows(normed):
    rng = np.random.default_rng(0)
    products = [random_product(rng, 300, 520, (3, 299)), None, random_product(rng, 520, 70)]
    norm = Norm(cases.normal(rng, 300)) if normed else None
    case = Case(cases.hard_rows(rng, 300), products, mlp=True, norm=norm, activation=gelu())
    together = run(case, threads=2)["y"]
    for row, y in zip(case.x, together, strict=True):
        assert_same_bits(one_nan(run(replace(case, x=row))["y"]), one_nan(y))
        if not np.isfinite(row).all():
            assert not np.isfinite(y).any()
        elif abs(row).max() < 1e13:
            assert np.isfinite(y).all()


@pytest.mark.parametrize("depth", [3, 100, 768, 4097])
def test_a_nearly_constant_row_is_normed_as_in_float64(depth):
    rng = np.random.default_rng(depth)
    constant = np.float32([0, 1e-40, 1e-20, 0.1, -1e25, 3e38])[:, None].repeat(depth, 1)
    x = np.concatenate([cases.nearly_constant_rows(rng, depth), constant])
    norm = Norm(np.ones(depth, np.float32), epsilon=1e-12, recentre=True)
    normed = run(Case(x, [random_product(rng, depth, 1)], norm=norm, normed=True))["normed"]
    distance = x - x.mean(-1, np.float64, keepdims=True)
    expected = distance / np.sqrt(np.square(distance).mean(-1, keepdims=True) + 1e-12)
    np.testing.assert_allclose(normed, expected, atol=1e-3)


def test_recentring_keeps_the_bits_of_ordinary_rows():
    x = cases.normal(np.random.default_rng(0), 50, 300) + np.arange(50, dtype=np.float32)[:, None]
    norm = Norm(np.ones(300, np.float32))
    assert_same_bits(replace(norm, recentre=True)(x), norm(x))
