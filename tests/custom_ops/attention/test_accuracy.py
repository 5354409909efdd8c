"""The op against plain attention, and what its results may not depend on."""

from dataclasses import replace

import numpy as np
import pytest

from onnxlut.arithmetic.attention import BLOCK, FEW_QUERIES, attention
from tests.custom_ops.attention.cases import FILLS, LOWEST, as_bias, causal
from tests.custom_ops.attention.nodes import Case, assert_same_bits, normal, sqnr

both_paths = pytest.mark.parametrize("queries", [FEW_QUERIES, 80])
both_forms = pytest.mark.parametrize("form", ["bias", "mask"])


def masked(case, form, keep, fill):
    return replace(case, bias=as_bias(keep, fill)) if form == "bias" else replace(case, mask=keep, fill=fill)


@pytest.mark.parametrize("queries", [1, FEW_QUERIES, FEW_QUERIES + 1, 100])
@pytest.mark.parametrize("keys", [1, 7, 65, 1500])
@pytest.mark.parametrize("depth", [8, 64, 100])
def test_close_to_plain_attention(queries, keys, depth):
    case = normal(queries, keys, depth, heads=(4,), scale=depth**-0.5)
    assert sqnr(case.exact(), case.run()) > 33


@both_paths
@pytest.mark.parametrize("fill", [*FILLS, -2.0, 0.0])
def test_bias_and_mask_together(queries, fill):
    rng = np.random.default_rng(1)
    bias = rng.normal(0, 2, (2, queries, 150)).astype(np.float32)
    case = normal(queries, 150, bias=bias, mask=rng.random((queries, 150)) < 0.6, fill=fill)
    assert sqnr(case.exact(), case.run()) > 33


@both_paths
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_no_calibration_is_needed(queries, size):
    case = normal(queries, 150)
    scaled = replace(
        case, q=case.q * np.float32(size), k=case.k / np.float32(size), v=case.v * np.float32(size)
    )
    assert sqnr(scaled.exact(), scaled.run()) > 33


@both_paths
def test_weights_sum_to_one(queries):
    case = normal(queries, 5000, scale=1.0)
    np.testing.assert_allclose(replace(case, v=np.full_like(case.v, 3)).run(), 3, rtol=1e-4)


@both_paths
def test_the_tail_of_a_long_row_survives(queries):
    """Each of 4,000 keys weighs a thousandth of the first, so together they are 80% of the row."""
    bias = np.r_[np.log(1000), np.zeros(4000)].astype(np.float32)
    v = np.r_[0, np.ones(4000)].astype(np.float32)[:, None]
    case = Case(np.zeros((queries, 4), np.float32), np.zeros((4, 4001), np.float32), v, bias)
    np.testing.assert_allclose(case.run(), 0.8, atol=0.01)


def test_without_blocks_the_tail_is_lost():
    case = normal(40, 1500, scale=0.4)
    blocked, whole = (attention(case.q, case.k, case.v, scale=0.4, block=size) for size in (BLOCK, 1500))
    assert sqnr(case.exact(), blocked) > sqnr(case.exact(), whole) + 5


def test_an_offset_common_to_all_keys_costs_nothing():
    case = normal(80, 150, 64, scale=0.125)
    case.k[:, :4] += 100
    assert sqnr(case.exact(), case.run()) > 33


@pytest.mark.parametrize("factor", [30, 1 / 30])
def test_outlier_channels_are_balanced(factor):
    case = normal(80, 150, 64, scale=0.125)
    case.k[:, :3] *= factor
    case.q[..., :3] /= factor
    assert sqnr(case.exact(), case.run()) > 27


@both_paths
@both_forms
@pytest.mark.parametrize("fill", FILLS)
@pytest.mark.parametrize("garbage", [1e30, np.nan, -np.inf])
def test_padding_keys_leave_no_trace(queries, form, fill, garbage):
    real = (np.arange(200) >= 10) & (np.arange(200) < 100)
    keep = np.tile(real, (queries, 1))
    keep[0] = False  # With a finite fill, this row does see the padding.
    case = masked(normal(queries, 200), form, keep, fill)
    garbage = np.float32(garbage)
    dirty = replace(case, k=np.where(real, case.k, garbage), v=np.where(real[:, None], case.v, garbage))
    assert_same_bits(dirty.run()[:, 1:], case.run()[:, 1:])
    assert sqnr(case.exact()[:, 1:], case.run()[:, 1:]) > 33


@both_forms
@pytest.mark.parametrize("fill", FILLS)
def test_tokens_in_later_blocks_leave_no_trace(form, fill):
    case = masked(normal(200, 200), form, causal(200, 200), fill)
    before = case.run()
    for x in (case.q, case.k.swapaxes(1, 2), case.v):
        x[:, BLOCK:] *= 1e6
    assert_same_bits(case.run()[:, :BLOCK], before[:, :BLOCK])


@both_paths
def test_a_bad_query_spoils_only_its_own_row(queries):
    case = normal(queries, 100)
    before = case.run()
    case.q[0, 3, :3] = np.nan, np.inf, -np.inf
    after = case.run()
    assert np.isfinite(after).all()
    after[0, 3] = before[0, 3]
    assert_same_bits(after, before)


@both_paths
@both_forms
def test_rows_masked_everywhere(queries, form):
    case, keep = normal(queries, 100), np.ones((queries, 100), bool)
    keep[2] = False
    assert not masked(case, form, keep, -np.inf).run()[:, 2].any()
    np.testing.assert_allclose(masked(case, form, keep, LOWEST).run()[:, 2], case.v.mean(1), atol=0.004)
    # Added to the scores, -10000 only shifts them; put in their place, it makes them equal.
    shifted = masked(case, form, keep, -10000.0)
    assert sqnr(shifted.exact()[:, 2], shifted.run()[:, 2]) > 30


@both_paths
def test_no_keys_give_zeros(queries):
    assert_same_bits(normal(queries, 0).run(), np.zeros((2, queries, 32), np.float32))
