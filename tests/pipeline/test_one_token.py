"""Where a head reads one token, the layers before it compute only that one, with the same result."""

import numpy as np
import onnx
import pytest

import onnxlut
from tests.support import BACKENDS, normal, op_types, parse, rewritten, run, session, sqnr

WIDTH = 64
WEIGHTS = {
    "up": normal(WIDTH, 2 * WIDTH, scale=0.15),
    "down": normal(2 * WIDTH, WIDTH, scale=0.1),
    "square": normal(WIDTH, WIDTH, scale=0.15),
    "bias": normal(2 * WIDTH),
    "gain": 1 + normal(WIDTH, scale=0.1),
    "by_token": normal(7, WIDTH),
    "across_tokens": normal(7, 7),
    "two": np.float32(2),
    "small": np.float32(1e-5),
    "first": np.int64(0),
    "second": np.int64(1),
    "last": np.int64(-1),
    **{name: np.array([n]) for name, n in {"zero": 0, "one": 1, "minus": -1, "end": 2**63 - 1}.items()},
    "pair": np.array([0, 0]),
    "five": np.array([5]),
}
LAYER = """
    n = LayerNormalization(x, gain)  a = MatMul(n, up)  b = Add(a, bias)  c = Tanh(b)  d = MatMul(c, down)
    r = Add(d, x)  h = LayerNormalization(r, gain)
"""
FIRST = "y = Gather<axis = 1>(h, first)"
X = {"x": normal(3, 7, WIDTH)}


def model_of(text, outputs="y", inputs=""):
    graph = f"g (float[b, n, {WIDTH}] x{inputs}) => () {{ {text} }}"
    used = {name: array for name, array in WEIGHTS.items() if name in text}
    model = parse(graph, weights=used, domains=["com.microsoft"])
    model.graph.output.extend(onnx.ValueInfoProto(name=name) for name in outputs.split())
    return model


def rewrite(model, **options):
    result = onnxlut.rewrite(model, check=False, float_ends=False, **options)
    assert result.report.weights_quantized
    return result.model


def shape_of(model, name, feed):
    watched = onnx.ModelProto.FromString(model.SerializeToString())
    watched.graph.output.append(onnx.ValueInfoProto(name=name))
    return run(watched, feed)[-1].shape


def assert_cut(text, feed=X, inputs="", shape=(3, 1, WIDTH), **options):
    """The same model with `h` as a second output cannot be cut, and so gives the right answer."""
    cut, whole = (rewrite(model_of(text, outputs, inputs), **options) for outputs in ("y", "y h"))
    assert shape_of(cut, "h", feed) == shape
    (actual,), (expected, hidden) = run(cut, feed), run(whole, feed)
    assert hidden.shape == feed["x"].shape
    assert sqnr(expected, actual) > 100
    return cut


@pytest.mark.parametrize(
    "options",
    [
        *({"backend": backend} for backend in BACKENDS),
        {"no_divider": True},
        {"weights_only": True},
        {"shapes": {"x": X["x"].shape}},
    ],
    ids=str,
)
def test_the_first_token_is_as_it_was(options):
    assert_cut(LAYER + FIRST, **options)


@pytest.mark.parametrize(
    "head",
    [
        "y = Gather<axis = -2>(h, last)",
        "y = Gather<axis = 1>(h, zero)",
        "y = Slice(h, zero, one, one)",
        "y = Slice(h, minus, end, one, one)",
    ],
)
def test_each_way_to_take_a_token(head):
    assert_cut(LAYER + head)


def test_the_first_of_a_batch():
    assert_cut(LAYER + "y = Gather(h, first)", shape=(1, 7, WIDTH))


@pytest.mark.parametrize("index", ["first", "last"])
@pytest.mark.parametrize("tokens", [1, 7])
def test_operands_that_are_broadcast(index, tokens):
    text = f"""
        a = MatMul(x, square)  b = Add(a, by_token)  c = Mul(b, maybe_one)  d = Sub(c, lower_rank)
        h = Add(d, d)  y = Gather<axis = 1>(h, {index})"""
    feed = X | {"maybe_one": normal(3, tokens, 1), "lower_rank": normal(tokens, WIDTH)}
    assert_cut(text, feed, f", float[b, m, 1] maybe_one, float[m, {WIDTH}] lower_rank")


@pytest.mark.parametrize(
    "end",
    [
        """m = ReduceMean<axes = [-1]>(a)  c = Sub(a, m)  p = Pow(c, two)  v = ReduceMean<axes = [2]>(p)
           e = Add(v, small)  s = Sqrt(e)  h = Div(c, s)""",
        "h = com.microsoft.SkipLayerNormalization(a, x, gain)",
    ],
)
@pytest.mark.parametrize("no_divider", [False, True])
def test_norms_in_other_forms(end, no_divider):
    assert_cut(f"a = MatMul(x, square)  {end}  {FIRST}", no_divider=no_divider)


@pytest.mark.parametrize(
    "mixing",
    [
        "m = ReduceMean<axes = [1]>(a)",
        "m = ReduceMean(a)",
        "m = LayerNormalization<axis = 1>(a, by_token)",
        "m = MatMul(across_tokens, a)",
        "m = Softmax<axis = 1>(a)",
        "m = CumSum<reverse = 1>(a, second)",
        "t = Transpose<perm = [0, 2, 1]>(a)  s = MatMul(a, t)  m = MatMul(s, a)",
    ],
)
def test_what_mixes_tokens_still_gets_them_all(mixing):
    text = f"a = MatMul(x, square)  {mixing}  r = Add(a, m)  u = MatMul(r, up)  h = MatMul(u, down)  {FIRST}"
    assert shape_of(assert_cut(text), "a", X) == X["x"].shape


@pytest.mark.parametrize(
    "reader",
    [
        "z = Shape(d)",
        "z = Gather<axis = 1>(d, last)",
        "z = If(flag) <then_branch = t () => (u) { u = Neg(d) }, else_branch = e () => (w) { w = Abs(x) }>",
    ],
)
def test_a_value_that_another_node_reads_keeps_its_tokens(reader):
    model, feed = model_of(f"{LAYER} {FIRST} {reader}", "y z", ", bool flag"), X | {"flag": np.array(True)}
    result = rewrite(model)
    assert shape_of(result, "d", feed) == X["x"].shape
    for expected, actual in zip(run(model, feed), run(result, feed), strict=True):
        assert sqnr(expected, actual) > 30


@pytest.mark.parametrize(
    "head",
    [
        "y = Gather<axis = 1>(h, second)",
        "y = Gather<axis = 1>(h, pair)",
        "y = Gather<axis = 2>(h, first)",
        "y = Slice(h, zero, five, one)",
        "y = Slice(h, zero, end, one)",
        "y = Slice(h, minus, zero, one, minus)",
        "y = Slice(h, minus, five, one)",
        "s = Shape<start = 1, end = 2>(x)  i = Sub(s, one)  y = Gather<axis = 1>(h, i)",
    ],
)
def test_other_selections_are_left(head):
    assert shape_of(rewrite(model_of(LAYER + head)), "h", X) == X["x"].shape


AFTER_A_SOFTMAX = f"""
    a = MatMul(x, square)  e = Exp(a)  s = ReduceSum(e, minus)  p = Div(e, s)
    t = Tanh(p)  h = MatMul(t, square)  {FIRST}"""


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_decomposed_softmax_is_still_replaced(backend):
    assert "Exp" not in op_types(assert_cut(AFTER_A_SOFTMAX, backend=backend))


def test_an_excluded_softmax_stays_whole():
    assert len(onnxlut.inspect(assert_cut(AFTER_A_SOFTMAX, exclude=["*"])).sites) == 1


def test_in_a_branch():
    branches = f"then_branch = t () => (y) {{ {LAYER} {FIRST} }}, else_branch = e () => (w) {{ w = Neg(x) }}"
    model, feed = model_of(f"z = If(flag) <{branches}>", "z", ", bool flag"), X | {"flag": np.array(True)}
    result = rewrite(model, weights_only=True)
    assert op_types(result).count("Slice") == 1
    assert sqnr(run(model, feed)[0], run(result, feed)[0]) > 30


def test_recorded_sizes_follow():
    model = model_of(LAYER + FIRST)
    model.graph.input[0].CopyFrom(onnx.helper.make_tensor_value_info("x", 1, X["x"].shape))
    result = rewrite(onnx.shape_inference.infer_shapes(model))
    onnx.shape_inference.infer_shapes(result, strict_mode=True)
    assert shape_of(result, "h", X) == (3, 1, WIDTH)


def test_no_tokens():
    result = rewrite(model_of(LAYER + "y = Slice(h, minus, end, one)"))
    assert session(result).run(None, {"x": normal(3, 0, WIDTH)})[0].shape == (3, 0, WIDTH)


def test_one_range_for_a_tensor_is_still_that_of_all_tokens():
    assert_cut(LAYER + FIRST, scale_rows=False, shape=X["x"].shape)


def test_float_weights_keep_their_layers():
    assert "Slice" not in op_types(rewritten(model_of(LAYER + FIRST)).model)
