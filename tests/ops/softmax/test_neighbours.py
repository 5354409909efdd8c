"""A softmax among random neighbours, at a random opset: the result is close, or there is a reason."""

import numpy as np
from hypothesis import event, example, given, settings
from hypothesis import strategies as st

import onnxlut
from onnxlut.runtime.sessions import newest_opset
from tests.support import BACKENDS, normal, run, sqnr, untyped

SHAPE = (2, 3, 12, 12)
CONSTANTS = {
    **{
        name: np.float32(n)
        for name, n in {"eps": 1e-9, "half": 0.5, "small": 0.02, "one": 1, "two": 2, "zero": 0}.items()
    },
    **{name: np.array([n]) for name, n in {"k": 3, "axis_2": 2, "axis_3": 3}.items()},
    "order": np.array([3, 1, 4, 0, 5, 9, 2, 6, 8, 7, 11, 10]),
    "keep": np.arange(12) % 4 > 0,
    "mask": np.float32(np.triu(np.full((12, 12), -1e4), 3)),
    "gains": np.linspace(0.5, 2, 12, dtype="f"),
    "groups": np.float32(np.arange(12)[:, None] % 4 == np.arange(12) % 4) / 3,
    "weight": normal(12, 12, scale=0.3),
    "nudge": np.float32([1, 1, 1.05, 1]),
}


def spelling(*forms):
    """`forms` are pairs of a first opset and the text from there on, which may be None."""
    return dict(zip(forms[::2], forms[1::2], strict=True))


def summed(axis):
    return spelling(7, f"ReduceSum<axes = [{axis}]>(IN)", 13, f"ReduceSum(IN, axis_{axis})")


def then(forms, text):
    return {opset: f"OUT_0 = {form}  {text}" for opset, form in forms.items()}


# Each takes IN to OUT, and keeps the last two sizes.
MOVES = [
    "OUT = Identity(IN)",
    "OUT = Dropout(IN)",
    "OUT = Transpose<perm = [0, 1, 3, 2]>(IN)",
    "OUT = Gather<axis = 3>(IN, order)",
    "OUT = Mul(IN, two)",
    "OUT = Mul(gains, IN)",
    "OUT_0 = Cast<to = 11>(IN)  OUT = Cast<to = 1>(OUT_0)",
    spelling(7, "OUT = Affine<alpha = 1.5>(IN)", 10, "OUT = Div(IN, two)"),
    spelling(9, "OUT = Upsample(IN, nudge)", 10, "OUT = Resize(IN, nudge)", 11, None),
]
BEFORE = [
    *MOVES,
    "OUT = Add(IN, mask)",
    "OUT = Neg(IN)",
    spelling(7, "OUT = Clip<max = 9.0>(IN)", 11, "OUT = Relu(IN)"),
    spelling(7, "OUT = ScaledTanh<alpha = 8.0, beta = 0.1>(IN)", 10, None),
]
ATTENTION = """keys = Transpose<perm = [0, 1, 3, 2]>(IN)  product = MatMul(keys, x)
    scores = Mul(product, small)  OUT = Softmax<axis = 3>(scores)"""
SOFTMAXES = [
    ATTENTION,
    "OUT = Softmax<axis = 3>(IN)",
    "OUT = Softmax<axis = 2>(IN)",
    "OUT = Softmax(IN)",
    spelling(7, "e = Exp(IN)  s = ReduceSum<axes = [3]>(e)  OUT = Div(e, s)", 13, None),
]
# These keep values from being negative, so that any end may follow.
BETWEEN = [
    *MOVES,
    "OUT = Add(IN, eps)",
    "OUT = Mul(IN, IN)",
    "OUT = MatMul(IN, groups)",
    spelling(7, "OUT = Clip<min = 1e-9>(IN)", 11, "OUT = Clip(IN, eps)"),
    spelling(9, "OUT = Where(keep, IN, zero)"),
    then(summed(3), "OUT_1 = Add(OUT_0, eps)  OUT = Div(IN, OUT_1)"),
    then(summed(2), "OUT_1 = Add(OUT_0, eps)  OUT = Div(IN, OUT_1)"),
]
ENDS = [
    "OUT = Identity(IN)",
    "OUT = MatMul(IN, x)",
    "OUT = MatMul(IN, weight)",
    "OUT_0 = Add(IN, eps)  OUT = Log(OUT_0)",
    "OUT_0 = Add(IN, eps)  OUT = Div(one, OUT_0)",
    "OUT = Sqrt(IN)",
    "OUT = Pow(IN, half)",
    "OUT = Greater(IN, eps)",
    "OUT = ArgMax<axis = 3>(IN)",
    "OUT = ArgMax<axis = 2>(IN)",
    spelling(7, "top, OUT = TopK<k = 3>(IN)", 10, "top, OUT = TopK(IN, k)"),
    spelling(7, "OUT, best = TopK<k = 3>(IN)", 10, "OUT, best = TopK(IN, k)"),
]


@st.composite
def models(draw):
    opset = draw(st.integers(7, 12) | st.integers(13, newest_opset()))

    def at_opset(options):
        forms = ({7: option} if isinstance(option, str) else option for option in options)
        texts = ([text for first, text in form.items() if first <= opset][-1:] for form in forms)
        return st.sampled_from([text[0] for text in texts if any(text)])

    steps = [*draw(st.lists(at_opset(BEFORE), max_size=2)), draw(at_opset(SOFTMAXES))]
    steps += [*draw(st.lists(at_opset(BETWEEN), max_size=3)), draw(at_opset(ENDS))]
    names = ["x", *(f"v{number}" for number in range(len(steps) - 1)), "y"]
    text = "\n".join(
        step.replace("IN", names[i]).replace("OUT", names[i + 1]) for i, step in enumerate(steps)
    )
    return text, opset, draw(st.sampled_from([True, "static"]))


@settings(max_examples=150)
@example((ATTENTION.replace("IN", "x").replace("OUT", "p") + " y = MatMul(p, x)", 8, True), "fused", 3, True)
@given(models(), st.sampled_from(BACKENDS), st.sampled_from([0.5, 3]), st.booleans())
def test_every_rewrite_is_close_or_has_a_reason(described, backend, spread, quantize):
    text, opset, ranks = described
    feed = {"x": normal(*SHAPE, scale=spread)}
    model = untyped(text, feed, "y", opset, {k: v for k, v in CONSTANTS.items() if k in text}, ranks=ranks)
    (expected,) = run(model, feed)
    # Quantizing takes the opset to 11. It would take the weights between too, which is not what is tested.
    options = {"keep_float": ["groups"]} if quantize and "groups" in text else {}
    result = onnxlut.rewrite(model, backend=backend, quantize=quantize, **options)
    (actual,), (site,) = run(result.model, feed), result.report.sites
    event(site.action)
    assert site.replaced or site.reason
    if expected.dtype.kind != "f":
        # The original ranks by position where float32 underflows, and by rounding where values all but tie.
        assert (expected == actual).mean() > 0.98
    else:
        assert sqnr(expected, actual) > (22 if site.replaced or result.report.weights_quantized else 100)
