"""Constants that are not learned weights, outlier channels, and the account of what is left."""

import json

import numpy as np
import onnx
import pytest

import onnxlut
from tests.quantize.support import assert_close, model_of, reasons
from tests.support import cli, normal, parse, run, sqnr

FEED = {"x": abs(normal(6, 64)), "i": np.arange(6)}
ANGLES = np.arange(64)[:, None] * 1e4 ** -np.linspace(0, 1, 32)
CONSTANTS = {"w": abs(normal(64, 32)), "k": [2]}
CONSTANTS |= {name: np.float32(n) for name, n in {"tiny": 1e-9, "two": 2, "third": 1 / 3}.items()}


@pytest.mark.parametrize(
    ("consumers", "words"),
    [
        ("a = Add(h, tiny)  y = Log(a)", "logarithm"),
        ("t = Transpose(h)  a = Abs(t)  c = Clip(a, tiny)  y = Log(c)", "logarithm"),
        ("y = Pow(h, third)", "root"),
        ("c = Concat<axis = -1>(h, h)  y = Cos(c)", "angles"),
        ("re, im = Split<axis = 1>(h)  a = Pow(re, two)  b = Mul(im, im)  y = Add(a, b)", "power spectrum"),
        ("y = Cast<to = 7>(h)", "rounded"),
        ("p = Softmax(h)  top, y = TopK(p, k)", "ranked"),
        ("s = Sigmoid(h)  y = ArgMax<axis = 1>(s)", "ranked"),
    ],
)
def test_decided_by_what_reads_the_result(consumers, words):
    model = model_of(f"h = MatMul(x, w)  {consumers}", FEED, CONSTANTS)
    result = onnxlut.rewrite(model)
    assert np.array_equal(run(model, FEED)[0], run(result.model, FEED)[0])
    assert words in reasons(result)["w"]


@pytest.mark.parametrize(
    "consumers",
    [
        "p = Softmax(h)  y = Log(p)",
        "a = Mul(h, h)  s = ReduceSum(a)  r = Sqrt(s)  y = Div(h, r)",
        "a = Pow(h, two)  s = ReduceMean<axes = [-1]>(a)  r = Sqrt(s)  y = Div(h, r)",
        "r = Relu(h)  y = Pow(r, two)",
    ],
)
def test_ordinary_layers_are_not_mistaken_for_those(consumers):
    model = model_of(f"h = MatMul(x, w)  {consumers}", FEED, CONSTANTS | {"w": normal(64, 32, scale=0.1)})
    assert assert_close(model, FEED).report.weights_quantized == 1


def test_a_consumer_is_found_beyond_a_function_and_a_branch():
    text = """g (float[n, 64] x, bool c) => (float[n, 32] y) { h = local.F(x, w)
        y = If(c) <then_branch = a () => (float[n, 32] p) { p = Sin(h) },
                   else_branch = b () => (float[n, 32] q) { q = Neg(h) }> }
        <domain: "local", opset_import: ["": 17]> F (i, unused) => (o) { o = MatMul(i, inner) }"""
    model = parse(text, weights=CONSTANTS, domains=["local"])
    inner = onnx.helper.make_node(
        "Constant", [], ["inner"], value=onnx.numpy_helper.from_array(CONSTANTS["w"])
    )
    model.functions[0].node.insert(0, inner)
    assert "angles" in reasons(onnxlut.rewrite(model))["inner"]


@pytest.mark.parametrize("table", [np.cos(ANGLES), np.sin(ANGLES), 1.19 * np.cos(ANGLES), np.cos(ANGLES[1:])])
def test_a_table_for_rotary_embeddings(table):
    weights = CONSTANTS | {"cosines": np.float32(table)}
    model = model_of("c = Gather(cosines, i)  q = MatMul(x, w)  y = Mul(q, c)", FEED, weights)
    result = assert_close(model, FEED)
    assert (result.report.weights_quantized, list(reasons(result))) == (1, ["cosines"])


NORMS = {
    "op": "n = LayerNormalization(x, gain, bias)",
    "skip": "n = com.microsoft.SkipLayerNormalization(x, x, gain, bias)",
    "spelled": """s = Mul(x, x)  m = ReduceMean<axes = [-1]>(s)  r = Sqrt(m)  d = Div(x, r)
        g = Mul(gain, d)  b = Add(g, bias)  n = Identity(b)""",
    "compounding": """a = LayerNormalization(x, mild, bias)  b = LayerNormalization(a, mild)
        n = LayerNormalization(b, mild)""",
}


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("norm", NORMS)
def test_outlier_channels_are_smoothed(norm, tied):
    """They hardly reach the output, as in a trained model, and yet they would set the range."""
    large = np.isin(np.arange(256), [3, 100, 201])
    w = normal(256, 64) * np.where(large, 0.01, 1)[:, None]
    weights = {
        "gain": np.where(large, 200, 1),
        "mild": np.where(large, 3.9, 1),
        "bias": normal(256, scale=0.1),
    }
    weights = {name: np.float32(array) for name, array in (weights | {"w": w, "table": w.T}).items()}
    feed = {"x": normal(1, 20, 256), "i": np.arange(4)}
    text = f"{NORMS[norm]}  y = MatMul(n, w)" + "  e = Gather(table, i)" * tied
    model = model_of(text, feed, weights, "y e" if tied else "y")
    result = assert_close(model, feed, least=36, float_ends=False)
    assert [site.method for site in result.report.other_sites["linear"]] == ["8-bit rows, rotated by 32"]
    assert result.report.weights_quantized == 1
    plain = onnxlut.rewrite(model, scale_rows=False, float_ends=False).model
    assert sqnr(run(model, feed)[0], run(plain, feed)[0]) < 20


def test_even_gains_cost_no_pass():
    feed, weights = {"x": normal(4, 256)}, {"g": 1 + normal(256, scale=0.2), "w": normal(256, 64)}
    result = assert_close(model_of("n = LayerNormalization(x, g)  y = MatMul(n, w)", feed, weights), feed)
    assert [node.op_type for node in result.model.graph.node if "n" in node.input] == ["Reshape"]


def test_every_large_float_constant_is_accounted_for(tmp_path):
    text = """g (float[1, 64, 64] x) => (float[1, 64, 64] y) { a = Conv(x, kernel)  b = Add(a, places)
        c = vendor.Mystery(b, secret)  d = MatMul(c, kept)  e = MatMul(left, d)
        f = Add(e, small)  y = MatMul(f, w) }"""
    weights = {
        name: normal(64, 64, seed=n)
        for n, name in enumerate(["places", "secret", "kept", "left", "w", "spare"])
    }
    onnx.save(
        parse(text, weights=weights | {"kernel": normal(64, 64, 1), "small": normal(64)}, domains=["vendor"]),
        tmp_path / "m.onnx",
    )
    printed = cli(
        "rewrite", tmp_path / "m.onnx", "--keep-float", "kept", "--report", tmp_path / "r.json"
    ).stdout
    listed = {c["name"]: c for c in json.loads((tmp_path / "r.json").read_text())["float_constants"]}
    words = {"kernel": "--op-types", "places": "Add", "secret": "vendor.Mystery", "kept": "--keep-float"}
    words |= {"left": "first operand", "spare": "no op"}
    assert listed.keys() == words.keys()
    for name, word in words.items():
        assert (listed[name]["bytes"], word in listed[name]["reason"]) == (16384, True)
        assert f"Left 16,384 bytes float in {name}: they {listed[name]['reason']}." in printed
