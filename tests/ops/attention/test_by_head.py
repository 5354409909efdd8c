"""Long attention runs one head at a time in standard ops, with the result of all heads at once."""

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.ops.attention.by_head import FEWEST_TOKENS
from tests.support import DIVIDING, normal, op_types, parse, rewritten, run, sqnr
from tools import small_models

HEADS, SIZE, V_SIZE = 3, 8, 4
QUERIES, KEYS = FEWEST_TOKENS, FEWEST_TOKENS + 7
PARTS = {
    "q": "qs = Reshape(q, heads)  qh = Transpose<perm = [0, 2, 1, 3]>(qs)",
    "k": "ks = Reshape(k, heads)  kh = Transpose<perm = [0, 2, 3, 1]>(ks)",
    "v": "vs = Reshape(v, heads)  vh = Transpose<perm = [0, 2, 1, 3]>(vs)",
    "scores": "s = MatMul(qh, kh)  x = Mul(s, half)",
    "mix": "p = Softmax<axis = 3>(x)  m = MatMul(p, vh)",
    "join": "t = Transpose<perm = [0, 2, 1, 3]>(m)  y = Reshape(t, joined)",
}
WEIGHTS = {
    "heads": np.array([0, 0, HEADS, -1]),
    "joined": np.array([0, 0, HEADS * V_SIZE]),
    "half": np.float32(0.5),
    "minus": np.float32(-0.5),
    "bias": normal(KEYS),
    "by_head": np.abs(normal(HEADS, 1, 1)),
}


def feed(batch=2):
    shapes = {"q": (QUERIES, HEADS * SIZE), "k": (KEYS, HEADS * SIZE), "v": (KEYS, HEADS * V_SIZE)}
    return {name: normal(batch, *shape) for name, shape in shapes.items()}


def attention(opset=17, outputs="y", batch="b", weights=WEIGHTS, **parts):
    inputs = ", ".join(f"float[{batch}, {x.shape[1]}, {x.shape[2]}] {name}" for name, x in feed().items())
    text = "  ".join((PARTS | parts).values())
    model = parse(f"g ({inputs}) => () {{ {text} }}", opset, {n: w for n, w in weights.items() if n in text})
    model.graph.output.extend(onnx.ValueInfoProto(name=name) for name in outputs.split())
    return model


def assert_as_the_op(source, by_head, inputs=None, **options):
    """The custom op has the bits of `onnxlut.softmax`. A score on a boundary may move one entry."""
    result, inputs = rewritten(source, **{"quantize": True, **options}), inputs or feed()
    assert [(site.action, site.reason) for site in result.report.sites] == [("graph", None)]
    ops = op_types(result.model)
    assert not DIVIDING & set(ops)
    assert ops.count("ReduceMax") == (HEADS if by_head else 1)
    reference = rewritten(source, **options | {"backend": "op", "carry": "int"}).model
    for expected, actual in zip(run(reference, inputs), run(result.model, inputs), strict=True):
        assert sqnr(expected, actual) > 55
    return result.model


@pytest.mark.parametrize(
    "options",
    [{}, {"carry": "float"}, {"bits": 16}, {"bits": 4}, {"method": "rexp"}, {"no_divider": True}],
    ids=str,
)
def test_each_setting(options):
    assert_as_the_op(attention(), True, **options)


def test_the_papers_sum_table():
    assert_as_the_op(attention(), True, method="rexp", overflow="paper", sum_entries=512)


@pytest.mark.parametrize("opset", [11, 13, 18])
@pytest.mark.parametrize("batch", ["b", 2])
def test_each_opset_and_batch(opset, batch):
    source = attention(opset, batch=batch)
    source.graph.output[0].CopyFrom(onnx.helper.make_tensor_value_info("y", 1, [None] * 3))
    model = assert_as_the_op(source, True)
    onnx.checker.check_model(model, full_check=True)
    assert op_types(model).count("Transpose") == 1


@pytest.mark.parametrize("opset", [11, 18])
def test_an_empty_batch(opset):
    weights = WEIGHTS | {"heads": np.array([0, 0, HEADS, SIZE]), "narrow": np.array([0, 0, HEADS, V_SIZE])}
    source = attention(opset, weights=weights, v=PARTS["v"].replace("heads", "narrow"))
    assert run(assert_as_the_op(source, True), feed(0))[0].shape == (0, QUERIES, HEADS * V_SIZE)


@pytest.mark.parametrize(
    "parts",
    [
        {"q": "r = Mul(q, half)  qs = Reshape(r, heads)  qh = Transpose<perm = [0, 2, 1, 3]>(qs)"},
        {"scores": "a = Mul(qh, half)  b = Div(kh, half)  x = MatMul(a, b)"},
        {"k": f"{PARTS['q'].replace('q', 'k').replace('kh', 'u')}  kh = Transpose<perm = [0, 1, 3, 2]>(u)"},
        {"q": f"r = Mul(q, minus)  {PARTS['q'].replace('(q,', '(r,')}"},
        {"mix": "p = Softmax(x)  n = IsNaN(p)  o = Sub(half, half)  w = Where(n, o, p)  m = MatMul(w, vh)"},
    ],
    ids=["early scale", "two scales", "two Transposes", "negative scale", "NaN guard"],
)
def test_other_spellings(parts):
    assert_as_the_op(attention(**parts), True)


@pytest.mark.parametrize("reader", ["Shape(t)", "Shape(qs)", "Neg(vh)", "Neg(y)"])
def test_what_else_is_read_keeps_its_value(reader):
    assert_as_the_op(attention(outputs="y z", other=f"z = {reader}"), True)


@pytest.mark.parametrize(
    "changes",
    [
        {"scores": "s = MatMul(qh, kh)  x = Add(s, bias)"},
        {"scores": "s = MatMul(qh, kh)  x = Mul(s, by_head)"},
        {"scores": "s = MatMul(qh, kh)  x = Mul(s, minus)"},
        {"v": f"r = Mul(v, half)  {PARTS['v'].replace('(v,', '(r,')}"},
        {"weights": WEIGHTS | {"joined": np.array([0, HEADS * V_SIZE, -1])}},
        {"join": "t = Transpose<perm = [0, 2, 3, 1]>(m)  y = Reshape(t, joined)"},
        {
            "q": f"u = Transpose<perm = [0, 2, 1]>(q)  {PARTS['q'].replace('q, heads', 'u, exact')}",
            "weights": WEIGHTS | {"exact": np.array([0, QUERIES, HEADS, SIZE])},
        },
        *({"outputs": f"y {name}"} for name in ("x", "m", "t")),
        *({"outputs": "y z", "other": f"z = Shape({name})"} for name in ("x", "p", "m")),
    ],
)
def test_near_misses_take_all_heads_at_once(changes):
    assert_as_the_op(attention(**changes), False)


@pytest.mark.parametrize("options", [{}, {"weights_only": True}], ids=str)
def test_between_quantized_projections(options):
    """This is also the model with which the conformance run tries other runtimes."""
    source, inputs = small_models.speech(), {"frames": normal(1, small_models.FRAMES, small_models.WIDTH)}
    model = onnxlut.rewrite(source, **options).model
    assert "Split" in op_types(model)
    assert sqnr(run(source, inputs)[0], run(model, inputs)[0]) > 35


def test_lut2d_takes_all_heads_at_once():
    assert_as_the_op(attention(), False, method="lut2d")


@pytest.mark.parametrize("carry", ["int", "float"])
def test_infinite_scores(carry):
    inputs = feed(1)
    inputs["k"][..., 0] = np.abs(inputs["k"][..., 0])
    inputs["q"][0, :2, 0], inputs["q"][0, 2, SIZE] = (np.inf, -np.inf), np.inf
    model = assert_as_the_op(attention(), True, inputs, carry=carry)
    inputs["q"][0, 3] = np.nan
    (y,) = run(model, inputs)
    assert np.isfinite(y).all()
    assert not y[0, 1, :V_SIZE].any()


def test_verify_measures_the_site_and_finds_no_overflow_in_float16(tmp_path):
    source = attention()
    source.graph.output[0].CopyFrom(onnx.helper.make_tensor_value_info("y", 1, [None] * 3))
    model = rewritten(source, quantize=True).model
    assert onnxlut.verify(source, model, [feed(1)], min_sqnr=30).sites[0].sqnr_db > 30
    result = onnxlut.verify(source, model, [feed(1)], runtime="float16", min_sqnr=30)
    assert result.passed
    assert not result.overflows
