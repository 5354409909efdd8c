"""Every kernel gives the NumPy model's bits, under real ONNX Runtime."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import onnxlut
from onnxlut.arithmetic.softmax import make_method
from tests.custom_ops.attention.cases import HEADS_LAST, LOWEST, as_bias, causal, named_cases, random_case
from tests.custom_ops.attention.nodes import assert_same_bits, normal

NAMED = dict(named_cases())


@pytest.fixture
def on_each_kernel(each_kernel):
    """A function that gives a case's result under each kernel that this CPU runs."""
    return lambda case, **arguments: (case.run(**arguments) for _ in each_kernel())


@pytest.mark.parametrize("name", NAMED)
def test_named_case(on_each_kernel, name):
    expected = NAMED[name].expected()
    for y in on_each_kernel(NAMED[name]):
        assert_same_bits(y, expected)


@pytest.mark.parametrize("seed", range(250))
def test_random_shapes_masks_layouts_and_values(on_each_kernel, seed):
    case = random_case(seed)
    expected = case.expected()
    for y in on_each_kernel(case):
        assert_same_bits(y, expected)


@pytest.mark.parametrize(("queries", "heads"), [(1, 24), (600, 1), (330, 5)])
@pytest.mark.parametrize("threads", [2, 5])
def test_threads_do_not_change_the_bits(on_each_kernel, queries, heads, threads):
    keep = causal(queries, 600) & (np.arange(600) >= 300)
    case = normal(queries, 600, 64, 64, (1, heads), bias=as_bias(keep, LOWEST), perms=HEADS_LAST)
    expected = case.expected()
    for y in on_each_kernel(case, threads=threads):
        assert_same_bits(y, expected)


def test_one_session_serves_several_callers_and_shapes_at_once():
    cases = [normal(queries, 200 - queries, seed=queries) for queries in (1, 9, 70, 150)]
    session = onnxlut.session(cases[0].model(), 2)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda case: session.run(None, case.feeds())[0], cases * 10))
    for y, expected in zip(results, [case.expected() for case in cases] * 10, strict=True):
        assert_same_bits(y, expected)


@pytest.mark.parametrize("queries", [1, 40])
def test_grouped_heads_equal_repeated_ones(queries):
    case = normal(queries, 90, heads=(2, 6))
    grouped = replace(case, k=case.k[:, :2], v=case.v[:, :2])
    repeated = replace(case, k=grouped.k.repeat(3, 1), v=grouped.v.repeat(3, 1))
    assert_same_bits(grouped.run(), repeated.run())


@pytest.mark.parametrize("queries", [1, 40])
@pytest.mark.parametrize("table", ["exp_table", "sum_table"])
def test_the_tables_come_from_the_node(on_each_kernel, queries, table):
    case = normal(queries, 90)
    entries = getattr(make_method(), table).entries
    for changed in (entries[::-1], 0 * entries, 0 * entries + 255):
        first, *others = on_each_kernel(case, **{table: changed.tolist()})
        assert np.abs(first - case.expected()).max() > 1e-4
        for y in others:
            assert_same_bits(y, first)
