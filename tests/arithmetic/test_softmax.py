import numpy as np
import pytest
from hypothesis import given, settings

import onnxlut
from onnxlut.arithmetic.softmax import make_method
from tests.arithmetic import plain_loops
from tests.score_rows import LOWEST, SETTINGS, score_rows, setting_id
from tests.support import normal, sqnr

every_setting = pytest.mark.parametrize("setting", SETTINGS, ids=setting_id)


@every_setting
@settings(max_examples=8)
@given(rows=score_rows())
def test_numpy_model_agrees_with_the_equations(setting, rows):
    options = dict(setting)
    equations = getattr(plain_loops, options.pop("method"))
    expected = np.array([equations(list(row), **options) for row in rows], np.float32)
    assert onnxlut.softmax(rows, **setting).tobytes() == expected.tobytes()


@pytest.mark.parametrize(
    ("method", "sum_entries", "sizes"),
    [
        ("rexp", None, {16: 58, 8: 24, 4: 21, 2: 10}),
        ("lut2d", None, {16: 1522, 8: 761, 4: 367, 2: 100}),
        ("rexp", 256, {16: 538, 8: 264}),
        ("rexp", 320, {16: 666, 8: 328}),
        ("rexp", 512, {16: 1050, 8: 520}),
        ("exp2", None, {16: 96, 8: 48}),
    ],
)
def test_table_bytes_are_the_published_ones(method, sum_entries, sizes):
    assert {bits: make_method(method, bits, sum_entries).table_bytes for bits in sizes} == sizes


def test_rexp_tables_at_8_bits():
    method = make_method("rexp")
    assert method.exp_table.entries.tolist() == [255, 94, 35, 13, 5, 2, 1, 0]
    assert method.sum_table.entries.tolist()[:6] == [0, 255, 128, 85, 64, 51]


@every_setting
def test_masks_one_hot_and_flat_rows(setting):
    rows = np.array([[2, -np.inf, LOWEST, -10000], [-np.inf] * 4, [LOWEST] * 4, [7] * 4], np.float32)
    one_hot, empty, lowest, flat = onnxlut.softmax(rows, **setting)
    assert one_hot.tolist() == [1, 0, 0, 0]
    assert not empty.any()
    assert lowest.tolist() == flat.tolist() == [flat[0]] * 4
    assert flat[0] > 0


def test_nan_and_infinity_take_the_row():
    rows = np.array([[0, np.inf, 5], [np.nan, 1, 2]], np.float32)
    assert onnxlut.softmax(rows).tolist() == [[0, 1, 0], [1, 0, 0]]


def test_sums_past_the_table():
    flat = np.zeros(200, np.float32)
    assert not onnxlut.softmax(flat, "rexp", overflow="paper").any()
    assert onnxlut.softmax(flat, "lut2d", overflow="paper")[0] == pytest.approx(4 / 255)
    for method in ("rexp", "lut2d"):
        assert onnxlut.softmax(flat, method).sum() == pytest.approx(1, abs=0.05)
        short = normal(20, 12)
        assert np.array_equal(
            onnxlut.softmax(short, method), onnxlut.softmax(short, method, overflow="paper")
        )


def exact_softmax(x):
    e = np.exp(x.astype(np.float64) - x.max(-1, keepdims=True))
    return e / e.sum(-1, keepdims=True)


@pytest.mark.parametrize("length", [3, 4, 17, 128, 1024, 2**13, 2**16, 250_000, 2**20])
def test_exp2_accuracy_on_gaussian_rows(length):
    rows = normal(max(2**17 // length, 3), length)
    result = onnxlut.softmax(rows)
    assert sqnr(exact_softmax(rows), result) >= 33
    assert np.abs(result.sum(-1, dtype=np.float64) - 1).max() <= 0.025


def test_16_bits_keep_the_tail_of_a_wide_vocabulary():
    rows = normal(4, 50_000, scale=3)
    assert sqnr(exact_softmax(rows), onnxlut.softmax(rows, bits=16)) >= 33


def test_types_and_axes():
    x = normal(3, 4, 5)
    assert np.array_equal(onnxlut.softmax(x, axis=0), onnxlut.softmax(x.T).T)
    assert onnxlut.softmax(x.astype(np.float16)).dtype == np.float16
    assert onnxlut.softmax([1, 2]).dtype == np.float32
    assert onnxlut.softmax(np.full(4, np.finfo(np.float64).min)).tolist() == [0.25] * 4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "exp"}, "method must be one of"),
        ({"bits": 3}, "bits must be one of"),
        ({"axis": 1}, "axis 1 is out of range"),
        ({"method": "rexp", "sum_entries": 1}, "from 2 to 65,536"),
        ({"sum_entries": 256}, "is for rexp and lut2d"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(onnxlut.InputError, match=words):
        onnxlut.softmax([1.0, 2.0], **options)
