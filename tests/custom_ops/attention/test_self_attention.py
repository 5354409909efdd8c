"""LutSelfAttention against its NumPy model, and on what it must refuse."""

import pytest

import onnxlut
from onnxlut.runtime.sessions import load_failure
from tests.custom_ops.attention.nodes import assert_same_bits
from tests.custom_ops.attention.self_attention import BAD_ATTRIBUTES, BAD_INPUTS, random_case, usual
from tests.support import normal, run


def assert_bits(case, expected, threads=1):
    for actual, wanted in zip(
        onnxlut.session(case.model(), threads).run(None, case.feed), expected, strict=True
    ):
        assert_same_bits(actual, wanted)


@pytest.mark.parametrize("seed", range(40))
def test_every_kernel_gives_the_bits_of_the_model(seed, each_kernel):
    case = random_case(seed)
    expected = case.expected()
    for _ in each_kernel():
        assert_bits(case, expected)


@pytest.mark.parametrize(("tokens", "past"), [(1, 700), (70, 300)])
def test_threads_change_no_bits(tokens, past):
    case = usual(tokens=tokens, past=past, size=32)
    assert_bits(case, case.expected(), threads=3)


@pytest.mark.parametrize("sizes", [{"batch": 0}, {"tokens": 0}, {"tokens": 0, "past": 0}])
def test_empty_inputs(sizes):
    assert_bits(usual(**sizes), usual(**sizes).expected())


def test_an_empty_past_may_have_any_batch():
    case = usual(past=0)
    assert_bits(case.fed(past_key=normal(1, 2, 0, 8), past_value=normal(1, 2, 0, 8)), case.expected())


@pytest.mark.parametrize(("words", "case"), BAD_ATTRIBUTES)
def test_wrong_attributes_fail_the_load(words, case):
    assert words in load_failure(case.model())


@pytest.mark.parametrize(("words", "case"), BAD_INPUTS)
def test_wrong_shapes_fail_the_run(words, case):
    with pytest.raises(Exception, match=words):
        run(case.model(), case.feed)
