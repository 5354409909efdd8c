"""Rankings come from the scores, whatever lies between. Where they cannot, the softmax stays."""

import numpy as np
import onnx
import pytest

import onnxlut
from tests.support import BACKENDS, normal, op_types, parse, rewritten, run, sqnr, untyped

CONSTANTS = {
    **{name: np.array([n]) for name, n in {"k": 5, "k2": 2, "i0": 0, "i1": 1, "last": -1}.items()},
    **{name: np.float32(n) for name, n in {"zero": 0, "one": 1, "hundred": 100, "eps": 1e-20}.items()},
    "some": np.array([7, 3, 11, 20, 2, 9]),
    "first": np.array(0),
    "matrix": np.array([-1, 24]),
    "groups": np.array([3, 8, 4, 6]),
    "flat": np.array([3, -1]),
    "keep": np.arange(24) % 3 > 0,
    "prior": np.linspace(0.5, 2, 24, dtype="f"),
    "classes": np.float32(np.arange(24)[:, None] % 8 == np.arange(8)),
}


def confident(*shape):
    """The tables give 0 for all but the winner, or else cannot tell the first two apart."""
    x = normal(*shape, scale=1.5)
    rows = x.reshape(-1, shape[-1])
    rows[np.arange(len(rows)), np.arange(len(rows)) * 5 % shape[-1]] = 16
    rows[::2, -2] = 16.004
    return x


X = confident(3, 8, 24)


def model_of(text, outputs="best", opset=17, x=X, ranks="static"):
    used = {name: value for name, value in CONSTANTS.items() if name in text}
    return untyped(text, {"x": x}, outputs, opset, used, ranks=ranks)


def assert_same_rankings(model, *feeds, sites=1, **options):
    result = rewritten(model, **options)
    assert [site.reason for site in result.report.sites if not site.replaced] == []
    assert (result.report.sites_replaced, "Softmax" in op_types(result.model)) == (sites, False)
    for feed in feeds or [{"x": X}]:
        for expected, actual in zip(run(model, feed), run(result.model, feed), strict=True):
            assert expected.dtype == actual.dtype
            assert sqnr(expected, actual) > 28 if expected.dtype.kind == "f" else (expected == actual).all()
    return result.model


TOP = "top, best = TopK(q, k)"
BETWEEN = [
    "q = Identity(p)",
    "q = Cast<to = 11>(p)",
    "q = Dropout(p)",
    "q = Mul(hundred, p)",
    "q = Div(p, hundred)",
    "q = Add(p, eps)",
    "q = Neg(p)",
    "q = Reshape(p, matrix)",
    "q = Reshape(p, groups)",
    "q = Flatten<axis = 2>(p)",
    "u = Unsqueeze(p, i1)  q = Squeeze(u, i1)",
    "q = Transpose<perm = [1, 0, 2]>(p)",
    "t = Transpose(p)  q = Transpose<perm = [1, 2, 0]>(t)",
    "q = Slice(p, i0, last, last)",
    "other, q = Split<axis = 2>(p)",
    "q = Gather<axis = 2>(p, some)",
    "q = Gather<axis = 1>(p, first)",
    "q = Concat<axis = 0>(p, x, p)",
    "q = Where(keep, p, zero)",
    "g = Reshape(p, groups)  q = ReduceMax<axes = [2], keepdims = 0>(g)",
    "q, places = TopK(p, k)",
]


@pytest.mark.parametrize("between", BETWEEN)
def test_what_keeps_the_order_may_lie_between(between):
    model = model_of(f"p = Softmax(x)  {between}  {TOP}", "best p")
    onnx.checker.check_model(onnx.shape_inference.infer_shapes(assert_same_rankings(model)))


@pytest.mark.parametrize("backend", ["graph", "op"])
@pytest.mark.parametrize(
    ("ranking", "opset"),
    [
        ("top, best = TopK<k = 5>(p)", 7),
        ("top, best = TopK(p, k)", 10),
        ("top, best = TopK<sorted = 0>(p, k)", 11),
        ("t = Transpose(p)  top, best = TopK<axis = 0>(t, k)", 13),
        ("top = Identity(p)  small, best = TopK<largest = 0>(p, k)", 13),
        ("top = Identity(p)  best = ArgMax<axis = 2>(p)", 9),
        ("top = Identity(p)  best = ArgMin<axis = -1, keepdims = 0, select_last_index = 1>(p)", 13),
        ("top = Identity(p)  h = Hardmax<axis = 2>(p)  best = Cast<to = 7>(h)", 11),
    ],
)
def test_each_ranking_at_each_opset(ranking, opset, backend):
    assert_same_rankings(model_of(f"p = Softmax<axis = 2>(x)  {ranking}", "best top", opset), backend=backend)


@pytest.mark.parametrize("opset", [10, 17])
@pytest.mark.parametrize("method", ["exp2", "rexp", "lut2d"])
def test_the_values_are_the_tables(method, opset):
    model = model_of("p = Softmax<axis = 2>(x)  top, best = TopK(p, k)", "top best", opset)
    top, best = run(rewritten(model, method=method).model, {"x": X / 8})
    assert np.array_equal(best, np.argsort(-X, axis=-1)[..., :5])
    assert np.array_equal(top, np.take_along_axis(onnxlut.softmax(X / 8, method=method), best, -1))


@pytest.mark.parametrize(
    ("text", "opset", "ranks"),
    [
        ("q = Softmax(x)", 17, False),
        ("q = Softmax(x)", 11, False),
        ("p = Softmax(x)  q = Flatten(p)", 11, "static"),
        ("e = Exp(x)  s = ReduceSum(e, last)  q = Div(e, s)", 17, True),
        (
            "h = Cast<to = 11>(x)  e = Exp(h)  c = Cast<to = 1>(e)  s = ReduceSum(c, last)  q = Div(c, s)",
            17,
            True,
        ),
    ],
)
def test_each_form_of_softmax(text, opset, ranks):
    assert_same_rankings(model_of(f"{text}  {TOP}", "best top", opset, ranks=ranks))


def test_a_softmax_that_is_only_ranked_needs_no_tables():
    model = assert_same_rankings(model_of("p = Softmax(x)  best = ArgMax<axis = -1>(p)"))
    assert op_types(model) == ["ArgMax"]


@pytest.mark.parametrize(
    "text",
    [
        "top, best = TopK<axis = 1>(p, k)",
        "best = ArgMax(p)",
        f"q = Reshape(p, flat)  {TOP}",
        f"q = ReduceMax<axes = [2], keepdims = 0>(p)  {TOP}",
        f"q = ReduceMean<axes = [1]>(p)  {TOP}",
        f"q = Concat<axis = 2>(p, p)  {TOP}",
        f"q = Mul(p, prior)  {TOP}",
        f"s = Sigmoid(x)  q = Mul(p, s)  {TOP}",
        f"q = MatMul(p, classes)  {TOP}",
        f"q = Clip(p, eps)  {TOP}",
        f"q = Tanh(p)  {TOP}",
        f"q = Where(keep, p, one)  {TOP}",
        f"n = Neg(p)  q = Where(keep, n, zero)  {TOP}",
        f"h = Cast<to = 10>(p)  q = Cast<to = 1>(h)  {TOP}",
        f"n = Neg(x)  other = Softmax(n)  q = Add(p, other)  {TOP}",
        "m = ReduceMax<axes = [2]>(p)  best = Equal(p, m)",
        "m = ReduceMax<axes = [2]>(p)  best = GreaterOrEqual(p, m)",
        "boxes = Slice(x, i0, k, last)  best = NonMaxSuppression(boxes, p)",
    ],
)
def test_an_order_that_the_scores_do_not_give_keeps_the_softmax(text):
    model = model_of(f"p = Softmax(x)  {text}")
    result = onnxlut.rewrite(model, quantize=False, check=False)
    assert result.model.graph == model.graph
    assert all("ranks it" in site.reason and site.advice for site in result.report.sites)


ROUTERS = {
    "as it is": "w, best = TopK(p, k2)",
    "renormalised": "v, best = TopK(p, k2)  s = ReduceSum(v, last)  w = Div(v, s)",
    "with an epsilon": "v, best = TopK(p, k2)  s = ReduceSum(v, last)  t = Add(s, eps)  w = Div(v, t)",
    "by a reciprocal": "v, best = TopK(p, k2)  s = ReduceL1<axes = [1]>(v)  r = Reciprocal(s)  w = Mul(v, r)",
    "by a norm": "v, best = TopK(p, k2)  w = LpNormalization<p = 1>(v)",
    "picked": """l, best = TopK(x, k2)  v = GatherElements<axis = 1>(p, best)
        s = ReduceSum(v, last)  c = Clip(s, eps)  w = Div(v, c)""",
}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("router", ROUTERS)
def test_a_router_sends_each_token_where_it_did(router, backend):
    """The experts' sum goes on through a norm, which has a root and a division of its own."""
    experts = """chosen = Gather(classes, best)  u = Unsqueeze(w, last)  each = Mul(chosen, u)
        h = ReduceSum<keepdims = 0>(each, i1)  square = Mul(h, h)  mean = ReduceMean<axes = [1]>(square)
        root = Sqrt(mean)  y = Div(h, root)"""
    x = X.reshape(-1, 24)
    model = model_of(f"p = Softmax(x)  {ROUTERS[router]}  {experts}", "best y", x=x, ranks=True)
    assert_same_rankings(model, {"x": x}, {"x": x / 8}, backend=backend)


def functions(*texts):
    return "".join(f'<domain: "local", opset_import: ["": 17, "local": 1]> {text}' for text in texts)


RANK = "Rank <along> (v, n) => (t, i) { t, i = TopK<axis: int = @along>(v, n) }"
SCOPES = {
    "read in a branch": """p = Softmax(x)  best = If(c) <
        then_branch = a () => (int64[3, 8, 5] i) { h = Mul(p, two)  t, i = TopK(h, k) },
        else_branch = b () => (int64[3, 8, 5] j) { u, j = TopK<largest = 0>(p, k) }> }""",
    "made in one branch": """q = If(c) <then_branch = a () => (float[3, 8, 24] p) { p = Softmax(x) },
        else_branch = b () => (float[3, 8, 24] n) { n = Neg(x) }>  t, best = TopK(q, k) }""",
    "made in both branches": """q = If(c) <then_branch = a () => (float[3, 8, 24] p) { p = Softmax(x) },
        else_branch = b () => (float[3, 8, 24] r) { n = Neg(x)  r = Softmax(n) }>  t, best = TopK(q, k) }""",
    "read in a loop": """p = Softmax(x)  all = Loop(k, "") <
        body = b (int64 n, bool go) => (bool on, int64[3, 8, 5] i) {
        on = Identity(go)  t, i = TopK(p, k) }>  best = ReduceMax<axes = [0], keepdims = 0>(all) }""",
    "read in a function": "p = Softmax(x)  t, best = local.Rank<along = 2>(p, k) }" + functions(RANK),
    "made in a function": "p = local.Soft(x)  t, best = TopK(p, k) }"
    + functions("Soft (v) => (w) { w = Softmax(v) }"),
    "a function that others call too": """p = Softmax(x)  n = Neg(x)
        t, i = local.Rank<along = 2>(p, k)  u, j = local.Rank<along = -1>(n, k)  best = Sub(i, j) }"""
    + functions(RANK),
    "through functions within functions": """p = local.Soft(x)  a = local.Times(p, two)
        b = local.Times(a, two)  other = local.Times(x, x)  best = local.Outer(b, k) }"""
    + functions(
        "Soft (v) => (w) { w = Softmax(v) }",
        "Times (v, n) => (w) { w = Mul(v, n) }",
        "Outer (v, n) => (i) { t, i = local.Rank<along = 2>(v, n) }",
        RANK,
    ),
}


def scoped(text):
    signature = "g (float[3, 8, 24] x, bool c) => (int64[3, 8, 5] best) {"
    return parse(signature + text, weights={"k": [5], "two": np.float32(2)}, domains=["local"])


@pytest.mark.parametrize("backend", ["graph", "op"])
@pytest.mark.parametrize("name", SCOPES)
def test_across_subgraphs_and_functions(name, backend):
    model, feeds = scoped(SCOPES[name]), [{"x": X, "c": np.array(branch)} for branch in (True, False)]
    after = assert_same_rankings(model, *feeds, sites=SCOPES[name].count("Softmax"), backend=backend)
    onnx.checker.check_model(after, full_check=backend == "graph")
    parity = onnxlut.verify(model, after, feeds, min_top1=1)
    assert (parity.passed, parity.notices) == (True, [])


@pytest.mark.parametrize(
    "text",
    [
        "p = Softmax(x)  t, best = local.Rank<along = 1>(p, k) }" + functions(RANK),
        """p = Softmax(x)  q = Loop(k, "", p) <body = b (int64 n, bool go, float[3, 8, 24] v)
            => (bool on, float[3, 8, 24] w) { on = Identity(go)  w = Identity(v) }>
            t, best = TopK(q, k) }""",
        """p = Softmax(x)  best = Scan(p) <num_scan_inputs = 1,
            body = b (float[8, 24] v) => (int64[8, 5] i) { t, i = TopK(v, k) }> }""",
        """p = Softmax(x)  n = Neg(x)  best = Scan(n) <num_scan_inputs = 1,
            body = b (float[8, 24] x) => (int64[3, 8, 5] i) { t, i = TopK(p, k) }> }""",
    ],
    ids=["another axis", "carried by a loop", "scanned", "the scores are hidden"],
)
def test_what_cannot_be_followed_across_scopes_stays(text):
    (site,) = onnxlut.inspect(scoped(text)).sites
    assert (site.action, "ranks it" in site.reason) == ("left", True)


def test_one_site_of_a_shared_ranking_may_be_excluded():
    model = scoped(SCOPES["made in both branches"])
    after = rewritten(model, exclude=["r"]).model
    for feed in ({"x": X, "c": np.array(branch)} for branch in (True, False)):
        assert np.array_equal(run(model, feed)[0], run(after, feed)[0])
