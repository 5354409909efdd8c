"""A softmax stays where its small values are magnified, and nowhere else."""

import numpy as np
import pytest

import onnxlut
from onnxlut.ops.softmax import consumers
from tests.ops.softmax.test_rankings import X, functions, model_of
from tests.support import BACKENDS, assert_replaced, normal, parse, untyped

NUMBERS = " ".join(
    f"{name} = Constant<value_float = {number}>()"
    for name, number in {"half": 0.5, "minus": -1.0, "two": 2.0, "ten": 10.0}.items()
)
BEFORE = [
    "q = Identity(p)",
    "q = Add(p, eps)",
    "q = Clip(p, eps, one)",
    "q = Max(p, eps)",
    "q = Sub(one, p)",
    "h = Cast<to = 11>(p)  t = Transpose(h)  c = Cast<to = 1>(t)  q = Sum(c, eps, eps)",
    "m = Mul(p, prior)  q = Add(eps, m)",
    "q = Where(keep, p, eps)",
    "q = Concat<axis = 0>(x, p)",
    "q = Gather<axis = 2>(p, some)",
    "q = ReduceMean<axes = [1]>(p)",
    "s = Slice(p, i0, k, last)  q = ReduceSum(s, last)",
    "q = CumSum(p, first)",
    "q = MatMul(p, classes)",
    "a = Abs(x)  m = Mul(p, a)  q = ReduceSum(m, last)",
    "q, places = TopK(p, k)",
    "s = SequenceConstruct(p, p)  q = SequenceAt(s, first)",
]
MAGNIFIERS = {
    "y = Log(q)": "a Log reads it",
    "y = Div(one, q)": "a Div divides by it",
    "y = Reciprocal(q)": "a Reciprocal",
    "y = Sqrt(q)": "a Sqrt",
    "y = Pow(q, half)": "a Pow",
    "y = Pow(q, minus)": "a Pow",
    "y = ReduceLogSum<axes = [0]>(q)": "a ReduceLogSum",
}


def the_site(text):
    (site,) = onnxlut.inspect(model_of(f"{NUMBERS}  p = Softmax(x)  {text}", "y")).sites
    return site


@pytest.mark.parametrize("before", BEFORE)
def test_a_magnifier_is_seen_through_whatever_lies_before_it(before):
    for magnifier, words in MAGNIFIERS.items():
        site = the_site(f"{before}  {magnifier}")
        assert (site.action, words in site.reason, bool(site.advice)) == ("left", True, True)


@pytest.mark.parametrize(
    "text",
    [
        "y = Pow(p, ten)",
        "y = Pow(p, x)",
        "y = Greater(p, zero)",
        "y = Less(eps, p)",
        "y = NonZero(p)",
        "m = Mul(p, x)  y = Equal(m, zero)",
        "y = Cast<to = 9>(p)",
        "y = LpNormalization<axis = 1, p = 1>(p)",
        "y = LayerNormalization(p, prior)",
        "m = Where(keep, p, zero)  s = ReduceSum(m, last)  t = Add(s, eps)  y = Div(m, t)",
        "s = ReduceSum(p, i1)  y = Div(p, s)",
        "v, i = TopK<largest = 0>(p, k)  s = ReduceSum(v, last)  y = Div(v, s)",
        """n = Neg(x)  t, i = TopK(n, k)  v = GatherElements<axis = 2>(p, i)
        s = ReduceSum(v, last)  y = Div(v, s)""",
        "m = ReduceMax<axes = [2]>(p)  r = Sub(one, m)  y = Div(p, r)",
        "t = Transpose<perm = [0, 2, 1]>(x)  a = Abs(t)  m = MatMul(p, a)  q = Add(m, eps)  y = Log(q)",
    ],
)
def test_other_ways_to_magnify(text):
    assert "small probabilities" in the_site(text).reason


@pytest.mark.parametrize(
    "text",
    [
        "y = Div(p, hundred)",
        "y = Pow(p, two)",
        "y = Pow(two, p)",
        "s = ReduceSum(p, last)  y = Div(p, s)",
        "m = ReduceMax<axes = [2]>(p)  y = Div(p, m)",
        "q = Mul(p, p)  s = ReduceSum(q, last)  r = Sqrt(s)  y = Div(p, r)",
        "y = LpNormalization(p)",
        "g = Greater(p, half)  y = Where(g, p, zero)",
        "s = Shape(p)  f = Cast<to = 1>(s)  l = Log(f)  m = ReduceSum(l)  y = Mul(p, m)",
        "e = Exp(p)  s = ReduceSum(e, i1)  t = Add(s, one)  y = Div(e, t)",
    ],
)
def test_what_does_not_magnify_is_replaced(text):
    x = normal(*X.shape)
    assert_replaced(model_of(f"{NUMBERS}  p = Softmax(x)  {text}", "y", x=x), {"x": x}, least=25)


AFTER_ATTENTION = {
    "a layer norm": """m = ReduceMean<axes = [2]>(h)  d = Sub(h, m)  q = Pow(d, two)
        v = ReduceMean<axes = [2]>(q)  e = Add(v, eps)  r = Sqrt(e)  y = Div(d, r)""",
    "an RMS norm": "q = Mul(h, h)  v = ReduceMean<axes = [2]>(q)  r = Pow(v, minus)  y = Mul(h, r)",
    "a unit length": "n = ReduceL2<axes = [2]>(h)  c = Clip(n, eps)  y = Div(h, c)",
    "a ranking": "y, best = TopK(h, k)",
    "a log-likelihood": "l = MatMul(h, classes)  g = Sigmoid(l)  y = Log(g)",
}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("after", AFTER_ATTENTION)
def test_attention_is_replaced_whatever_reads_its_result(after, backend):
    x = normal(*X.shape, scale=0.4)
    text = f"""{NUMBERS}  t = Transpose<perm = [0, 2, 1]>(x)  s = MatMul(x, t)  p = Softmax(s)
        a = MatMul(p, x)  h = Add(a, x)  {AFTER_ATTENTION[after]}"""
    result = assert_replaced(model_of(text, "y", x=x), {"x": x}, backend=backend)
    assert result.report.sites[0].action == backend


SAFE_LOG = "SafeLog (v, e) => (w) { s = Add(v, e)  w = Log(s) }"
POWER = "Power (v, n) => (w) { c = CastLike(n, v)  w = Pow(v, c) }"
LOOP = """y = Loop(three, "", x) <body = b (int64 n, bool go, float[n, m] v) => (bool on, float[n, m] w) {{
    on = Identity(go)  {} }}> }}"""


@pytest.mark.parametrize(
    ("text", "action"),
    [
        ("p = Softmax(x)  y = local.SafeLog(p, half) }" + functions(SAFE_LOG), "left"),
        ("p = local.Soft(x)  y = Log(p) }" + functions("Soft (v) => (w) { w = Softmax(v) }"), "left"),
        ("p = Softmax(x)  a = local.Power(p, half)  y = local.Power(a, three) }" + functions(POWER), "left"),
        ("p = Softmax(x)  a = local.Power(x, half)  y = local.Power(p, three) }" + functions(POWER), "graph"),
        (
            "p = Softmax(x)  a = local.Same(p)  b = local.Same(x)  l = Log(b)  y = Add(a, l) }"
            + functions("Same (v) => (w) { w = Identity(v) }"),
            "graph",
        ),
        (
            """p = Softmax(x)  y = If(c) <then_branch = a () => (float[n, m] l) { l = Log(p) },
                else_branch = b () => (float[n, m] r) { r = Neg(x) }> }""",
            "left",
        ),
        (
            """q = If(c) <then_branch = a () => (float[n, m] p) { p = Softmax(x) },
                else_branch = b () => (float[n, m] r) { r = Abs(x) }>  y = Sqrt(q) }""",
            "left",
        ),
        (LOOP.format("l = Log(v)  w = Softmax(l)"), "left"),
        (LOOP.format("l = Add(v, x)  w = Softmax(l)"), "graph"),
    ],
)
def test_across_subgraphs_and_functions(text, action):
    constants = {"half": np.float32(0.5), "three": np.array(3)}
    model = parse(
        "g (float[n, m] x, bool c) => (float[n, m] y) {" + text, weights=constants, domains=["local"]
    )
    assert [site.action for site in onnxlut.inspect(model).sites] == [action]


@pytest.mark.parametrize(("ending", "left"), [("Relu", 0), ("Log", 60)])
def test_softmaxes_on_one_residual_stream_share_their_walks(ending, left, monkeypatch):
    steps, walk = [], consumers.plain_consumers
    monkeypatch.setattr(consumers, "plain_consumers", lambda *place: steps.append(1) or walk(*place))
    layers = (
        f"p{i} = Softmax(h{i})  m{i} = MatMul(p{i}, w)  h{i + 1} = Add(h{i}, m{i})  " for i in range(60)
    )
    model = untyped(f"{''.join(layers)} y = {ending}(h60)", {"h0": normal(2, 4)}, weights={"w": normal(4, 4)})
    assert sum(not site.replaced for site in onnxlut.inspect(model).sites) == left
    assert left or len(steps) < 20 * 60
