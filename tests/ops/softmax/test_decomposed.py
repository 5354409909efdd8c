import numpy as np
import pytest

import onnxlut
from tests.support import DIVIDING, assert_replaced, normal, op_types, rewritten, run, untyped

X = normal(6, 6, 6, scale=2)
WEIGHTS = {"last": np.array([-1]), "mid": np.array([1]), "first": np.array([0]), "two": np.array([1, 2])}
WEIGHTS |= {"one": np.float32(1), "tiny": np.float32(0.1), "kept": np.array([6, 6, 1])}
SHIFTED = "m = ReduceMax<axes = [-1]>(x)  d = Sub(x, m)  e = Exp(d)  "

SPELLINGS = {
    "plain": "e = Exp(x)  s = ReduceSum(e, last)  y = Div(e, s)",
    "shifted": SHIFTED + "s = ReduceSum(e, last)  y = Div(e, s)",
    "reciprocal": SHIFTED + "s = ReduceSum(e, last)  r = Reciprocal(s)  y = Mul(r, e)",
    "one over": "e = Exp(x)  s = ReduceSum(e, last)  r = Div(one, s)  y = Mul(e, r)",
    "middle axis": "e = Exp(x)  s = ReduceSum(e, mid)  y = Div(e, s)",
    "max on another axis": SHIFTED + "s = ReduceSum(e, mid)  y = Div(e, s)",
    "two axes": "e = Exp(x)  s = ReduceSum(e, two)  y = Div(e, s)",
    "all axes": "e = Exp(x)  s = ReduceSum<keepdims = 0>(e)  y = Div(e, s)",
    "first axis dropped": "e = Exp(x)  s = ReduceSum<keepdims = 0>(e, first)  y = Div(e, s)",
    "unsqueezed": "e = Exp(x)  s = ReduceSum<keepdims = 0>(e, mid)  u = Unsqueeze(s, mid)  y = Div(e, u)",
    "reshaped": "e = Exp(x)  s = ReduceSum<keepdims = 0>(e, last)  u = Reshape(s, kept)  y = Div(e, u)",
    "expanded": "e = Exp(x)  s = ReduceSum(e, last)  n = Shape(e)  u = Expand(s, n)  y = Div(e, u)",
    "exp twice": "e = Exp(x)  f = Exp(x)  s = ReduceSum(f, last)  y = Div(e, s)",
    "summed in double": "e = Exp(x)  d = Cast<to = 11>(e)  s = ReduceSum(d, last)  y = Div(d, s)",
    "cast back": "e = Exp(x) d = Cast<to = 11>(e) s = ReduceSum(d, mid) t = Cast<to = 1>(s) y = Div(e, t)",
    "L1 norm": "e = Exp(x)  y = LpNormalization<p = 1, axis = 1>(e)",
    "log of the sum": "e = Exp(x)  s = ReduceSum(e, last)  l = Log(s)  d = Sub(x, l)  y = Exp(d)",
    "log-sum-exp": "l = ReduceLogSumExp<axes = [1]>(x)  d = Sub(x, l)  y = Exp(d)",
}
LOOK_ALIKES = {
    "epsilon": "e = Exp(x)  s = ReduceSum(e, last)  t = Add(s, tiny)  y = Div(e, t)",
    "another numerator": "e = Exp(x)  n = Neg(x)  f = Exp(n)  s = ReduceSum(f, last)  y = Div(e, s)",
    "upside down": "e = Exp(x)  s = ReduceSum(e, last)  y = Div(s, e)",
    "no exp": "e = Abs(x)  s = ReduceSum(e, last)  y = Div(e, s)",
    "mean": "e = Exp(x)  s = ReduceMean<axes = [-1]>(e)  y = Div(e, s)",
    "sum broadcast across": "e = Exp(x)  s = ReduceSum<keepdims = 0>(e, last)  y = Div(e, s)",
    "moved": "e = Exp(x)  s = ReduceSum<keepdims = 0>(e, last)  u = Unsqueeze(s, mid)  y = Div(e, u)",
    "no reduction": "e = Exp(x)  s = ReduceSum<noop_with_empty_axes = 1>(e)  y = Div(e, s)",
    "tenth over": "e = Exp(x)  s = ReduceSum(e, last)  r = Div(tiny, s)  y = Mul(e, r)",
}


def model(text, outputs="y", ranks="static"):
    return untyped(text, {"x": X}, outputs, weights=WEIGHTS, ranks=ranks)


@pytest.mark.parametrize("backend", ["graph", "op"])
@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings(text, backend):
    result = assert_replaced(model(text), {"x": X}, backend=backend)
    assert not DIVIDING & set(op_types(result.model))
    assert result.report.notices == []


@pytest.mark.parametrize("backend", ["graph", "op"])
def test_one_axis_of_unknown_rank_before_opset_13(backend):
    text = "e = Exp(x)  s = ReduceSum<axes = [1]>(e)  y = Div(e, s)"
    assert_replaced(untyped(text, {"x": X}, opset=11, ranks=False), {"x": X}, backend=backend)


@pytest.mark.parametrize("text", LOOK_ALIKES.values(), ids=LOOK_ALIKES)
def test_look_alikes_stay(text):
    result = rewritten(model(text))
    assert result.report.sites == []
    assert result.model == model(text)


def test_near_misses_are_mentioned():
    masked = "e = Exp(x)  m = Mul(e, x)  s = ReduceSum(m, last)  y = Div(m, s)"
    for text in (LOOK_ALIKES["epsilon"], masked):
        assert "Left 1 look-alike, such as y" in rewritten(model(text)).report.notices[0]
        assert onnxlut.inspect(model(text)).look_alikes == ["y"]


def test_intermediate_values_that_something_reads_stay_exact():
    original = model(SPELLINGS["shifted"], "y s m")
    result = assert_replaced(original, {"x": X})
    assert "Div" not in op_types(result.model)
    for before, after in zip(run(original, {"x": X})[1:], run(result.model, {"x": X})[1:], strict=True):
        assert np.array_equal(before, after)


def test_what_cannot_be_followed_is_named():
    (site,) = rewritten(model(SPELLINGS["reshaped"], ranks=False)).report.sites
    assert (site.action, site.reason) == ("left", "its sum is reshaped in a way that cannot be followed")


def test_its_division_is_not_counted_as_outside_softmax():
    assert onnxlut.inspect(model(SPELLINGS["plain"] + "  z = Div(y, tiny)", "z")).dividing_ops == {"Div": 1}
