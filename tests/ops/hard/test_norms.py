"""Every kind of norm loses its divider, as one node or spelled out."""

import numpy as np
import pytest

from onnxlut.model.files.weights import Model
from onnxlut.ops.survey import Survey
from tests.no_divider import assert_divider_free, assert_left, methods, model_of
from tests.support import normal

X = normal(2, 6, 16, scale=3) + 1
X[0, 0], X[0, 1], X[0, 2] = 0, X[0, 1] * 1e-4, X[0, 2] * 1e12
FEED = {"x": X}
WEIGHTS = {"g": normal(16) + 1, "b": normal(16, seed=1), "eps": 1e-5, "one": 1.0, "two": 2.0, "half": -0.5}
WEIGHTS |= {"g6": normal(6), "b6": normal(6, seed=1), "v6": abs(normal(6, seed=2)), "g96": normal(6, 16)}
WEIGHTS |= {"last": [-1]}


@pytest.mark.parametrize("ranks", [True, "static", False])
@pytest.mark.parametrize(
    ("text", "opset", "norm"),
    [
        ("y = LayerNormalization(x, g, b)", 17, "layer"),
        ("y = LayerNormalization<epsilon = 1e-12>(x, g)", 11, "layer"),
        ("y = LayerNormalization<axis = -2>(x, g96, b)", 17, "layer"),
        ("y = LayerNormalization<axis = -2>(x, g)", 17, "layer"),
        ("y = RMSNormalization(x, g)", 23, "rms"),
        ("y = SimplifiedLayerNormalization<epsilon = 1e-6>(x, g)", 17, "rms"),
        ("y = InstanceNormalization(x, g6, b6)", 9, "instance"),
        ("y = GroupNormalization<num_groups = 3>(x, g6, b6)", 21, "group"),
        ("y = BatchNormalization(x, g6, b6, g6, v6)", 15, "batch"),
        ("y = LpNormalization(x)", 17, "l2"),
        ("y = LpNormalization<p = 1, axis = 1>(x)", 17, "l1"),
        ("y = MeanVarianceNormalization<axes = [0, 2]>(x)", 13, "layer"),
    ],
)
def test_one_node(text, opset, norm, ranks):
    report = assert_divider_free(model_of(text, FEED, opset=opset, ranks=ranks, **WEIGHTS), FEED)
    assert methods(report) == {"norm": [f"{norm} norm"]}


def test_statistics_are_still_given_in_float32():
    feed = {"x": normal(3, 16, scale=200).astype(np.float16)}
    model = model_of("y, m, i = LayerNormalization(x, g)", feed, "y m i", g=np.ones(16, np.float16))
    assert_divider_free(model, feed, rtol=2e-3)


@pytest.mark.parametrize("skip", [normal(2, 6, 16, seed=3), normal(6, 16)], ids=["whole", "broadcast"])
@pytest.mark.parametrize(
    "node",
    [
        "SkipLayerNormalization(x, s, g, b, g)",
        "SkipLayerNormalization<epsilon = 0.1>(x, s, g)",
        "SkipSimplifiedLayerNormalization(x, s, g, b)",
    ],
)
def test_skip_forms_and_their_sums(node, skip):
    feed = {"x": normal(2, 6, 16), "s": skip}
    assert_divider_free(model_of(f'y, "", "", t = com.microsoft.{node}', feed, "y t", **WEIGHTS), feed)


IDS = {"i": np.int32([[1, 5, 2], [7, 0, 0]]), "m": np.int32([[1, 1, 1], [1, 0, 0]])}


@pytest.mark.parametrize(
    "inputs",
    ["i, m, words, places, kinds, g, b, m", "i, , words, places, , g, b, , i", "i, , words, places, , g, b"],
)
def test_embeddings(inputs):
    tables = {"words": normal(8, 16), "places": normal(9, 16), "kinds": normal(2, 16)}
    text = f"y, n, t = com.microsoft.EmbedLayerNormalization({inputs})"
    assert_divider_free(model_of(text, IDS, "y n t", **tables, **WEIGHTS), IDS)


def test_8_bit_embeddings():
    rng = np.random.default_rng(0)
    shapes = {"w": (8, 16), "p": (9, 16), "k": (2, 16), "g": 16, "b": 16}
    weights = {name: rng.integers(0, 256, shape, np.uint8) for name, shape in shapes.items()}
    for number, name in enumerate(shapes):
        weights |= {f"{name}s": 0.01 * (number + 1), f"{name}z": np.uint8(100 + number)}
    inputs = "i, m, w, p, k, g, b, m, ws, ps, ks, gs, bs, wz, pz, kz, gz, bz"
    assert_divider_free(
        model_of(f"y, n = com.microsoft.QEmbedLayerNormalization({inputs})", IDS, "y n", **weights), IDS
    )


CENTRED = "m = ReduceMean<axes = [-1]>(x)  c = Sub(x, m)"
ROOT = "v = ReduceMean<axes = [2]>(q)  e = Add(v, eps)  r = Sqrt(e)"
FOLDED = f"q = Mul(c, c) {ROOT} i = Reciprocal(r) k = Mul(i, g) s = Mul(x, k) t = Mul(m, k)"
SPELLINGS = {
    "TensorFlow": (f"{CENTRED} {FOLDED} o = Sub(b, t) y = Add(s, o)", "layer", "g", "b"),
    "tf2onnx": (
        "m = GlobalAveragePool(x) h = Identity(m) c = Sub(x, h) q = Mul(c, c) v = GlobalAveragePool(q) "
        "e = Add(v, eps) i = Pow(e, half) s = Mul(i, x) n = Neg(m) o = Mul(n, i) y = Add(o, s)",
        *("layer", "", ""),
    ),
    "BERT": (
        f"{CENTRED} q = Pow(c, two) {ROOT} n = Div(c, r) s = Mul(n, g) y = Add(s, b)",
        "layer",
        "g",
        "b",
    ),
    "twice": (f"{CENTRED} q = Mul(c, c) {ROOT} d = Sub(x, m) y = Div(d, r)", "layer", "", ""),
    "Llama": (f"q = Pow(x, two) {ROOT} i = Div(one, r) n = Mul(x, i) y = Mul(g, n)", "rms", "g", ""),
    "dynamo": (f"q = Pow(x, two) {ROOT} i = Reciprocal(r) y = Mul(i, x)", "rms", "", ""),
    "T5": (
        f"f = Cast<to = 1>(x) q = Pow(f, two) {ROOT} i = Div(one, r) n = Mul(x, i) k = Cast<to = 1>(n) "
        "y = Mul(g, k)",
        *("rms", "g", ""),
    ),
}


@pytest.mark.parametrize(("text", "norm", "gain", "bias"), SPELLINGS.values(), ids=SPELLINGS)
def test_a_decomposed_norm_is_one_site_that_says_what_it_computes(text, norm, gain, bias):
    model = model_of(text, FEED, **WEIGHTS)
    (site,) = Survey(Model(model)).sites("norm")
    assert (site.norm, site.source, site.axes, site.output) == (norm, "x", (-1,), "y")
    assert (site.gain, site.bias, site.epsilon) == (gain, bias, pytest.approx(1e-5))
    assert methods(assert_divider_free(model, FEED)) == {"norm": [f"{norm} norm"]}


@pytest.mark.parametrize(
    "text",
    [
        f"{CENTRED} q = Mul(x, x) {ROOT} y = Div(c, r)",
        f"m = ReduceMean<axes = [1]>(x) c = Sub(x, m) q = Mul(c, c) {ROOT} y = Div(c, r)",
        f"{CENTRED} q = Mul(c, c) v = ReduceMean<axes = [-1]>(q) r = Sqrt(v) e = Add(r, eps) y = Div(c, e)",
        f"{CENTRED} q = Mul(c, c) {ROOT} n = Div(c, r) y = Add(n, r)",
        f"{CENTRED} {FOLDED} o = Sub(t, b) y = Add(s, o)",
        f"{CENTRED} {FOLDED} u = Mul(m, i) o = Sub(b, u) y = Add(s, o)",
        f"{CENTRED} {FOLDED} w = ReduceMean<axes = [1]>(q) u = Mul(w, k) o = Sub(b, u) y = Add(s, o)",
        "l = ReduceL2<axes = [-1]>(x) c = Clip(l, eps) s = Shape(x) w = Expand(c, s) y = Div(x, w)",
    ],
)
def test_other_spellings_keep_their_meaning(text):
    assert_divider_free(model_of(text, FEED, **WEIGHTS), FEED)


def test_a_float16_row_is_squared_in_float32():
    feed = {"x": normal(3, 16, scale=400).astype(np.float16)}
    text = (
        "f = Cast<to = 1>(x) q = Pow(f, two) v = ReduceMean(q, last) e = Add(v, eps) i = Pow(e, half) "
        "n = Mul(f, i) y = Cast<to = 10>(n)"
    )
    report = assert_divider_free(model_of(text, feed, opset=18, **WEIGHTS), feed, rtol=2e-3)
    assert methods(report) == {"norm": ["rms norm"]}


def test_what_cannot_be_shown_safe_is_left():
    assert_left(model_of("y = LayerNormalization<axis = 2>(x, g)", FEED, ranks=False, **WEIGHTS), "rank")
    doubles = {"x": X.astype(np.float64)}
    assert_left(model_of("y = LayerNormalization(x, g)", doubles, g=np.ones(16)), "float64")
