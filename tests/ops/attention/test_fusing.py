"""The pattern behind `--backend fused`: attention as exporters write it."""

import numpy as np
import pytest

import onnxlut
from tests.support import assert_replaced, normal, op_types, parse, rewritten, run, sqnr, untyped

B, H, S, D = 2, 4, 24, 16
FEED = {"q": normal(B, H, S, D), "k": normal(B, H, D, S), "v": normal(B, H, S, D, seed=1)}
FEED |= {"bias": normal(B, 1, S, S), "keep": np.tril(np.ones((S, S), bool)), "r": normal(1, H, S, S)}
FEED |= {"g": normal(B, 2, S, D), "t": np.float32([0.25])}
NUMBERS = {"quarter": 0.25, "half": 0.5, "four": 4, "zero": 0, "one": 1, "small": -10, "ninf": -np.inf}
WEIGHTS = {name: np.float32(value) for name, value in NUMBERS.items()} | {"low": np.finfo("f").min}
SHAPES = {"flat_q": [B * H, S, D], "flat_k": [B * H, D, S], "split": [B, H, S, S], "flat": [-1, S, S]}
SHAPES |= {"two": [2], "copies": [B, 2, 2, S, D], "heads": [B, H, S, D], "back": [-1], "end": [9]}
SHAPES |= {"windows": [1, B, H, S, S], "per_window": [1, B, 1, S, S]}
WEIGHTS |= {name: np.array(shape) for name, shape in SHAPES.items()}

PRODUCT = "p = MatMul(q, k)  s = Mul(p, quarter)  "
MIX = "  w = Softmax(z)  y = MatMul(w, v)"
FUSED = {
    "scale after": "p = MatMul(q, k)  z = Div(p, four)" + MIX,
    "scale before": "a = Mul(quarter, q)  z = MatMul(a, k)" + MIX,
    "scale split": "a = Mul(q, half)  b = Mul(k, half)  z = MatMul(a, b)" + MIX,
    "scale from the shape": """n = Shape(q)  d = Slice(n, back, end)  f = Cast<to = 1>(d)  o = Sqrt(f)
        c = Div(one, o)  e = Sqrt(c)  a = Mul(q, e)  b = Mul(k, e)  z = MatMul(a, b)"""
    + MIX,
    "scale fed": "p = MatMul(q, k)  a = Add(p, bias)  z = Mul(a, t)" + MIX,
    "two biases": PRODUCT + "a = Add(r, s)  z = Sub(a, bias)" + MIX,
    "bias under the scale": "p = MatMul(q, k)  a = Add(p, bias)  z = Mul(a, quarter)" + MIX,
    "where": PRODUCT + "a = Add(s, bias)  z = Where(keep, a, small)" + MIX,
    "masked fill": PRODUCT + "n = Not(keep)  z = Where(n, low, s)" + MIX,
    "where, bias and floor": PRODUCT + "a = Where(keep, s, low)  b = Add(a, bias)  z = Max(b, low)" + MIX,
    "mask shaped like the scores": PRODUCT + "n = Shape(p)  m = Expand(keep, n)  z = Where(m, s, ninf)" + MIX,
    "casts and dropout": PRODUCT + "z = Cast<to = 1>(s)  w = Softmax(z)  d = Dropout(w)  y = MatMul(d, v)",
    "spelled out": PRODUCT + "e = Exp(s)  n = ReduceSum(e, back)  w = Div(e, n)  y = MatMul(w, v)",
    "transposes": """a = Transpose<perm = [0, 2, 1, 3]>(v)  b = Transpose<perm = [0, 2, 3, 1]>(a)
        p = MatMul(q, b)  z = Mul(p, quarter)  w = Softmax(z)  o = MatMul(w, v)
        y = Transpose<perm = [0, 2, 1, 3]>(o)""",
    "reshaped for the mask": """a = Reshape(q, flat_q)  b = Reshape(k, flat_k)  c = Reshape(v, flat_q)
        p = MatMul(a, b)  s = Mul(p, quarter)  f = Reshape(s, split)  m = Add(f, bias)  z = Reshape(m, flat)
        w = Softmax(z)  y = MatMul(w, c)""",
    "windows, as in Swin": PRODUCT
    + "a = Add(s, r)  f = Reshape(a, windows)  n = Reshape(bias, per_window)  m = Add(f, n)"
    + "  z = Reshape(m, split)"
    + MIX,
    "grouped heads": """u = Unsqueeze(g, two)  e = Expand(u, copies)  c = Reshape(e, heads)
        b = Transpose<perm = [0, 1, 3, 2]>(c)  p = MatMul(q, b)  z = Mul(p, quarter)
        w = Softmax(z)  y = MatMul(w, c)""",
}
NOT_FUSED = {
    "something else reads its weights": (PRODUCT + "w = Softmax(s)  y = MatMul(w, v)", "y w"),
    "something else reads its scores": (PRODUCT + "w = Softmax(s)  y = MatMul(w, v)", "y p"),
    "no MatMul takes its weights": (PRODUCT + "y = Softmax(s)", "y"),
    "last axis": (PRODUCT + "w = Softmax<axis = 2>(s)  y = MatMul(w, v)", "y"),
    "not a MatMul followed only by": (PRODUCT + "z = Tanh(s)" + MIX, "y"),
    "go through Mul": (PRODUCT + "w = Softmax(s)  m = Mul(w, bias)  y = MatMul(m, v)", "y"),
    "not a plain scale": (PRODUCT + "z = Mul(s, bias)" + MIX, "y"),
    "fills with -10": (PRODUCT + "a = Where(keep, s, small)  z = Add(a, bias)" + MIX, "y"),
}


def model(text, outputs="y"):
    return untyped(text, FEED, outputs, weights=WEIGHTS, ranks="static")


@pytest.mark.parametrize("text", FUSED.values(), ids=FUSED)
def test_forms_that_fuse(text):
    result = assert_replaced(model(text), FEED, backend="fused")
    assert result.report.sites[0].action == "fused"
    ops = op_types(result.model)
    assert ops.count("LutAttention") == 1
    assert not {"MatMul", "Transpose", "Div", "Exp", "Unsqueeze"} & set(ops)


@pytest.mark.parametrize(("words", "case"), NOT_FUSED.items(), ids=NOT_FUSED)
def test_other_forms_fall_back_and_say_why(words, case):
    result = assert_replaced(model(*case), FEED, backend="fused")
    assert result.report.sites[0].action == "op"
    assert words in result.report.sites[0].reason


@pytest.mark.parametrize("backend", ["graph", "op", "fused"])
def test_the_nan_guard_is_folded_in(backend):
    text = "z = Where(keep, s, ninf)  w = Softmax(z)  n = IsNaN(w)  c = Where(n, zero, w)  y = MatMul(c, v)"
    feed = FEED | {"keep": FEED["keep"] & (np.arange(S) >= 5)}
    result = assert_replaced(model(PRODUCT + text), feed, backend=backend)
    assert "IsNaN" not in op_types(result.model)
    assert backend != "fused" or op_types(result.model) == ["LutAttention"]
    assert not run(result.model, feed)[0][:, :, :5].any()


def test_repeated_keys_stay_repeated_when_one_query_head_broadcasts():
    feed = FEED | {"q": normal(B, 1, S, D)}
    original = untyped(FUSED["grouped heads"], feed, weights=WEIGHTS, ranks="static")
    assert_replaced(original, feed, backend="fused")


def test_inside_if_with_operands_from_outside():
    text = """g (float[b, n, 8] q, float[b, 8, n] k, bool c) => (float[b, n, 8] y) {
        y = If(c) <
            then_branch = a () => (float[b, n, 8] r) { p = MatMul(q, k)  w = Softmax(p)  r = MatMul(w, q) },
            else_branch = b () => (float[b, n, 8] r) { r = Identity(q) }>
    }"""
    feed = {"q": normal(2, 30, 8), "k": normal(2, 8, 30, scale=0.5), "c": np.array(True)}
    assert assert_replaced(parse(text), feed, backend="fused").report.sites[0].action == "fused"


def test_one_attention_feeding_the_next():
    text = (
        FUSED["transposes"].replace("y = ", "h = ")
        + """  i = Transpose<perm = [0, 2, 1, 3]>(h)
        j = MatMul(i, k)  l = Softmax(j)  y = MatMul(l, i)"""
    )
    result = rewritten(model(text), backend="fused")
    assert [site.action for site in result.report.sites] == ["fused", "fused"]
    assert sqnr(run(model(text), FEED)[0], run(result.model, FEED)[0]) > 28


@pytest.mark.parametrize(("form", "adjacent"), [("transposes", True), ("scale after", False)])
def test_more_queries_take_the_float_path_where_the_channels_of_a_key_are_adjacent(form, adjacent):
    graph = rewritten(model(FUSED[form]), backend="fused").model.graph
    assert len(graph.node[-1].input) == (6 if adjacent else 3)


def test_other_methods_are_refused():
    with pytest.raises(onnxlut.InputError, match="use --backend op"):
        onnxlut.rewrite(model(FUSED["where"]), backend="fused", method="rexp")
