"""Quotients, powers, means, pools and quantizers, one node at a time."""

import itertools

import numpy as np
import pytest

from tests.no_divider import assert_divider_free, assert_left, model_of
from tests.support import normal, op_types, rewritten, run

FEED = {"x": normal(2, 5, 9, scale=3), "p": abs(normal(2, 5, 9, seed=1)) + 0.1}
WEIGHTS = {"seven": 7.0, "row": normal(9) + 3, "axes": [0, -1], "wide": np.full((1, 1, 1, 1), 3, np.float32)}


@pytest.mark.parametrize("ranks", [True, False])
@pytest.mark.parametrize(
    ("text", "opset"),
    [
        ("y = Div(x, seven)", 7),
        ("y = Div(x, row)", 17),
        ("y = Div(seven, x)", 17),
        ("r = Sqrt(p) y = Div(x, r)", 17),
        ("y = Pow(p, x)", 17),
        ("y = Pow(x, wide)", 17),
        ("n = Floor(p) y = Pow(x, n)", 17),
        ("y = Mean(x, p, row)", 17),
        ("y = ReduceMean(x)", 17),
        ("y = ReduceMean<axes = [1], keepdims = 0>(x)", 11),
        ("y = ReduceMean<keepdims = 0>(x, axes)", 18),
        ("y = ReduceL2<keepdims = 0>(x)", 18),
        ("y = ReduceLogSum(p, axes)", 18),
        ("y = ReduceLogSumExp<axes = [1]>(x)", 13),
        ("y = LogSoftmax(x)", 11),
        ("y = LogSoftmax<axis = 1>(x)", 13),
        ("s = Softmax(x) y = Log(s)", 13),
    ],
)
def test_floats(text, opset, ranks):
    report = assert_divider_free(model_of(text, FEED, opset=opset, ranks=ranks, **WEIGHTS), FEED)
    assert report.sites_left == 0


def test_what_is_constant_is_computed_once():
    text = "s = Shape<start = 2>(x) f = Cast<to = 1>(s) r = Sqrt(f) w = Pow(row, r) y = Div(x, w)"
    model = model_of(text, FEED, ranks="static", **WEIGHTS)
    assert_divider_free(model, FEED)
    assert op_types(rewritten(model, no_divider=True).model) == ["Mul"]


WHOLE = {"n": np.arange(1, 3000, dtype=np.float32), "d": np.arange(1, 100, dtype=np.float32)[:, None]}


@pytest.mark.parametrize(
    "text",
    [
        "q = Div(n, d) y = Floor(q)",
        "q = Div(n, c) y = Cast<to = 7>(q)",
        "q = Div(d, d) y = Equal(q, one)",
        "r = Reciprocal(d) q = Mul(r, n) y = Floor(q)",
        "r = Sqrt(n) q = Div(n, r) y = Floor(q)",
        "q = Div(n, eight) l = Log(q) s = Div(l, log16) b = Mul(s, eight) y = Cast<to = 7>(b)",
    ],
)
def test_a_floor_sees_what_a_divider_gives(text):
    """The last is how T5 sorts distances into buckets."""
    numbers = {"c": WHOLE["d"], "one": 1.0, "eight": 8.0, "log16": np.float32(np.log(16))}
    assert_divider_free(model_of(text, WHOLE, **numbers), WHOLE, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.uint32, np.int64])
@pytest.mark.parametrize("op", ["Div", "Mod", "Mod<fmod = 1>"])
def test_integers_of_any_size_are_exact(op, dtype):
    rng, bounds = np.random.default_rng(0), np.iinfo(dtype)
    values = rng.integers(bounds.min, bounds.max, 200, dtype) >> rng.integers(0, bounds.bits, 200, dtype)
    values = np.append(values, np.array([bounds.min, bounds.max, 0, 1, 7], dtype))
    a, b = np.meshgrid(values, values[(values != 0) & (values != -1)])
    model = rewritten(model_of(f"y = {op}(a, b)", {"a": a, "b": b}), no_divider=True).model
    assert not {"Div", "Mod"} & set(op_types(model))
    expected = {"Div": (a - np.fmod(a, b)) // b, "Mod": a % b}.get(op, np.fmod(a, b))
    np.testing.assert_array_equal(run(model, {"a": a, "b": b})[0], expected, strict=True)


IMAGES = {"x": normal(2, 3, 7, 8)}
POOLS = [
    f"AveragePool<kernel_shape = [3, 2], strides = [2, 3], {pads}, count_include_pad = {counted}>"
    for pads, counted in itertools.product(
        [
            "pads = [0, 0, 0, 0]",
            "pads = [1, 0, 2, 1], dilations = [1, 2]",
            "pads = [1, 1, 1, 1], ceil_mode = 1",
            "pads = [1, 0, 0, 0], ceil_mode = 1",
            'auto_pad = "SAME_LOWER"',
        ],
        [0, 1],
    )
]


@pytest.mark.parametrize("op", ["GlobalAveragePool", *POOLS])
def test_pools(op):
    assert_divider_free(model_of(f"y = {op}(x)", IMAGES, opset=19), IMAGES)


TIES = {"x": np.append(np.arange(-300, 300) * 0.05, [-2.5, 1e30, -1e30]).astype(np.float32).reshape(-1, 3)}
SCALES = {"s": 0.1, "z": np.int8(-3), "s3": np.float32([0.1, 0.3, 0.7]), "z3": np.uint16([0, 9, 300])}


@pytest.mark.parametrize("inputs", ["x, s", "x, s, z", "x, s3, z3"])
def test_quantizing_gives_the_same_levels(inputs):
    assert_divider_free(model_of(f"y = QuantizeLinear({inputs})", TIES, opset=21, **SCALES), TIES)


@pytest.mark.parametrize("x", [TIES["x"][:-1], abs(normal(40, 9)), -abs(normal(5, 5)), np.zeros((2, 2), "f")])
def test_dynamic_quantizing_gives_the_same_bits(x):
    model = model_of("y, s, z = DynamicQuantizeLinear(x)", {"x": x}, "y s z")
    assert_divider_free(model, {"x": x}, rtol=0, atol=0)


@pytest.mark.parametrize(
    "node",
    [
        "QLinearMatMul(q, s, z, w, ws, wz, t, z)",
        "QLinearConv<pads = [1, 1]>(q3, s, z, w3, ws, wz, t, z, bias)",
        "com.microsoft.QGemm<transB = 1, alpha = 0.5>(q, s, z, w, ws, wz, bias, t, z)",
        "com.microsoft.QLinearAdd(q, s, z, q, t, z, t, z)",
        "com.microsoft.QLinearMul(q, s, z, q, s, z, t, z)",
        "com.microsoft.QLinearSigmoid(q, s, z, s, z)",
    ],
)
def test_ops_between_levels_are_at_most_one_step_off_and_seldom(node):
    rng = np.random.default_rng(0)
    feed = {"q": rng.integers(0, 256, (40, 8), np.uint8), "q3": rng.integers(0, 256, (2, 8, 20), np.uint8)}
    weights = {"w": rng.integers(-60, 60, (8, 8), np.int8), "w3": rng.integers(-60, 60, (8, 8, 3), np.int8)}
    weights |= {
        "ws": abs(normal(8)) / 99,
        "wz": np.zeros(8, np.int8),
        "bias": np.arange(8, dtype=np.int32) * 99,
    }
    model = model_of(f"y = {node}", feed, s=0.013, t=0.0317, z=np.uint8(120), **weights)
    result = rewritten(model, no_divider=True)
    assert result.report.hard_ops == {}
    gaps = abs(run(result.model, feed)[0].astype(int) - run(model, feed)[0])
    assert gaps.max() <= 1 and gaps.mean() < 0.01


def test_a_fused_dynamic_product():
    feed, rng = {"x": normal(5, 8)}, np.random.default_rng(0)
    weights = {"w": rng.integers(0, 256, (8, 4), np.uint8), "s": 0.01, "z": np.uint8(128), "b": normal(4)}
    assert_divider_free(
        model_of("y = com.microsoft.DynamicQuantizeMatMul(x, w, s, z, b)", feed, **weights), feed
    )


def test_a_double_keeps_its_precision_or_its_divider():
    feed = {"x": normal(4).astype(np.float64) * 1e100}
    assert_divider_free(model_of("y = Div(x, c)", feed, c=np.array(3.0)), feed, rtol=1e-15)
    assert_left(model_of("y = Sqrt(x)", feed), "float64")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("y = Mod<fmod = 1>(x, p)", "remainder"),
        ("e = Pow(seven, p) y = Floor(e)", "a floor or a comparison"),
        ("f = Shape(x) w = Gather(f, axes) y = ReduceMean(x, w)", "axes"),
    ],
)
def test_what_cannot_be_shown_safe_is_left(text, words):
    assert_left(model_of(text, FEED, opset=18, **WEIGHTS), words)


def test_4_bit_weights_meet_float_activations():
    feed, rng = {"x": normal(5, 32)}, np.random.default_rng(0)
    weights = {"w": rng.integers(0, 256, (8, 1, 16), np.uint8), "s": abs(normal(8))}
    text = "y = com.microsoft.MatMulNBits<K = 32, N = 8, block_size = 32, accuracy_level = {}>(x, w, s)"
    quantizing, plain = (model_of(text.format(level), feed, **weights) for level in (4, 0))
    assert [rewritten(m).report.hard_ops for m in (quantizing, plain)] == [{"MatMulNBits": 1}, {}]
    result = rewritten(quantizing, no_divider=True)
    assert not result.report.hard_ops and "slower" in result.report.notices[0]
    np.testing.assert_array_equal(run(result.model, feed)[0], run(plain, feed)[0])


def test_a_quotient_that_leaves_a_loop_is_exact():
    body = """body = b (int64 i, bool go, float[?] a) => (bool on, float[?] q) {
        on = Identity(go)  q = Div(a, d) }"""
    feed = {"x": np.arange(0, 41 * 41_000, 41 * 41, dtype=np.float32)}
    model = model_of(f"l = Loop(twice, , x) <{body}>  y = Floor(l)", feed, twice=np.int64(2), d=41.0)
    assert_divider_free(model, feed, rtol=0, atol=0)


def test_a_size_that_passes_through_floats_is_rounded_as_the_model_rounds_it():
    """In float32, 10 * 0.7 is 7. In float64 the same constant gives a little less."""
    feed = {"x": normal(10)}
    text = "s = Shape(x) f = Cast<to=1>(s) m = Mul(f, c) i = Cast<to=7>(m) d = Cast<to=1>(i) y = Div(x, d)"
    assert_divider_free(model_of(text, feed, ranks="static", c=0.7), feed)
