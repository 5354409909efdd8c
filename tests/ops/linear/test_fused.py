"""Layers become LutLinear and LutMlp nodes, and whatever else reads their values still gets them."""

from collections import Counter
from pathlib import Path

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.model.marks import read_mark
from onnxlut.model.protos import all_nodes, attributes
from tests.stored.feeds import digest
from tests.support import normal, op_types, parse, run, sqnr, token_feed, untyped
from tools import small_models

TURNING_BACK = ("Reshape", "MatMul", "Mul")
X = {"x": normal(2, 7, 48)}
WEIGHTS = {
    **{name: normal(48, 48, seed=n, scale=0.15) for n, name in enumerate(("q", "k", "v", "o"))},
    **{name: normal(48, 80, seed=n, scale=0.15) for n, name in enumerate(("up", "gate"))},
    **{
        "down": normal(80, 48, scale=0.1),
        "b48": normal(48),
        "b80": normal(80),
        "g48": 1 + normal(48, scale=0.1),
    },
    **{name: np.float32(n) for name, n in (("half", 0.5), ("one", 1), ("root2", 2**0.5), ("tiny", 1e-6))},
    **{"last": np.array([-1]), "first": np.array([0]), "rows": np.array([-1, 48]), "n48": np.array([48])},
}


def fused(text, feed=X, outputs="y", weights=WEIGHTS, least=33, opset=20, ranks=True, **options):
    """The rewritten model, whose outputs are close to the original's."""
    used = {name: array for name, array in weights.items() if name in text}
    model = untyped(text, feed, outputs, opset, used, ["com.microsoft"] * ("microsoft" in text), ranks)
    return checked(model, feed, least, **options)


def checked(model, feed, least=33, **options):
    result = onnxlut.rewrite(model, backend="fused", float_ends=False, **options).model
    for expected, actual in zip(run(model, feed), run(result, feed), strict=True):
        assert sqnr(expected, actual) >= least
    return result


def computing(model):
    return [op for op in op_types(model) if op != "Constant"]


def stored_bytes(model):
    return sum(len(t.raw_data) for t in model.graph.initializer if t.data_type == onnx.TensorProto.INT8)


@pytest.mark.parametrize(
    "activation",
    [
        "a = Gelu(h)",
        'a = Gelu<approximate = "tanh">(h)',
        "a = Relu(h)",
        "r = Relu(h)  a = Cast<to = 1>(r)",
        "s = Sigmoid(h)  a = Mul(h, s)",
        "a = com.microsoft.QuickGelu(h)",
        "a = com.microsoft.BiasGelu(h, b80)",
        "d = Div(h, root2)  e = Erf(d)  f = Add(e, one)  g = Mul(h, f)  a = Mul(g, half)",
    ],
)
@pytest.mark.parametrize("gated", [False, True])
@pytest.mark.parametrize("residual", ["x", "n"])
def test_an_mlp_with_its_norm_and_residual_is_one_node(activation, gated, residual):
    text = f"n = LayerNormalization(x, g48, b48)  p = MatMul(n, gate)  h = Add(p, b80)  {activation}"
    text += " u = MatMul(n, up)  m = Mul(u, a)" if gated else ""
    model = fused(f"{text}  z = MatMul({'m' if gated else 'a'}, down)  y = Add({residual}, z)")
    assert computing(model) == ["LutMlp"]


SPLIT_WEIGHTS = WEIGHTS | {"both": normal(48, 160, scale=0.15), "b160": normal(160)}
SPLIT_WEIGHTS |= {f"at{n}": np.array([n]) for n in (0, 1, 2, 80, 160)}
SPLIT_MLP = """p = MatMul(x, both)  h = Add(p, b160)  {}  a = Gelu(g)  m = Mul(u, a)
    z = MatMul(m, down)  y = Add(z, x)"""


@pytest.mark.parametrize(
    "cut",
    [
        "g, u = Split<axis = -1, num_outputs = 2>(h)",
        "u, g = Split<axis = 2, num_outputs = 2>(h)",
        "s = Shape<start = 2>(h)  n = Div(s, at2)  g = Slice(h, at0, n, last)  u = Slice(h, n, s, last)",
        "g = Slice(h, at0, at160, last, at2)  u = Slice(h, at1, at160, last, at2)",
    ],
)
def test_a_gated_mlp_from_one_product_is_one_node(cut):
    assert computing(fused(SPLIT_MLP.format(cut), weights=SPLIT_WEIGHTS, least=30)) == ["LutMlp"]


@pytest.mark.parametrize("also", "phgua")
def test_a_part_of_one_product_that_is_read_elsewhere_is_still_made(also):
    text = SPLIT_MLP.format("g, u = Split<axis = -1, num_outputs = 2>(h)")
    assert "LutMlp" not in op_types(fused(text, outputs=f"y {also}", weights=SPLIT_WEIGHTS, least=30))
    shaped = fused(f"{text}  w = Shape({also})", outputs="y w", weights=SPLIT_WEIGHTS, least=30)
    assert [op for op in computing(shaped) if op not in ("Shape", "Slice", "Concat")] == ["LutMlp"]


def test_a_cut_across_the_batch_makes_no_mlp():
    text = """h = MatMul(x, up)  g, u = Split<axis = 0, num_outputs = 2>(h)  a = Gelu(g)  m = Mul(u, a)
        y = MatMul(m, down)"""
    assert "LutMlp" not in op_types(fused(text, least=30))


def test_three_products_share_a_node_and_a_fourth_reads_its_norm():
    products = " ".join(f"y{name} = MatMul(n, {name})" for name in "qkvo")
    model = fused(f"n = LayerNormalization(x, g48)  {products}", outputs="yq yk yv yo")
    assert [list(node.output) for node in all_nodes(model)] == [["yq", "n", "yk", "yv"], ["yo"]]


def test_a_decomposed_norm_behind_a_cast_leaves_no_product_twice():
    model = fused(
        """h = MatMul(x, q)  c = Cast<to = 1>(h)  s = Mul(c, c)  m = ReduceMean(s, last)  e = Add(m, tiny)
        r = Sqrt(e)  d = Div(c, r)  n = Mul(g48, d)  y = MatMul(n, k)"""
    )
    assert computing(model) == ["LutLinear"] * 2


@pytest.mark.parametrize("also", ["n", "p", "h", "a", "z"])
def test_a_value_that_is_read_elsewhere_is_still_made(also):
    text = """n = LayerNormalization(x, g48)  p = MatMul(n, up)  h = Add(p, b80)  a = Gelu(h)
        z = MatMul(a, down)  y = Add(z, x)"""
    for model in fused(text, outputs=f"y {also}"), fused(f"{text}  w = Neg({also})", outputs="y w"):
        assert "MatMul" not in op_types(model)
    shaped = fused(f"{text}  w = Shape<start = 1>({also})", outputs="y w")
    assert [op for op in computing(shaped) if op not in ("Shape", "Slice", "Concat")] == ["LutMlp"]


def test_a_residual_that_comes_from_the_norm_leaves_the_norm_before_it():
    model = fused("n = LayerNormalization(x, g48)  h = MatMul(n, q)  r = Neg(n)  y = Add(h, r)")
    assert computing(model) == ["LayerNormalization", "Neg", "LutLinear"]


@pytest.mark.parametrize("shape", [(2, 7, 48), (7, 48), (1, 7, 1), (3, 2, 7, 48), ()], ids=str)
def test_a_residual_broadcasts_as_add_does(shape):
    feed = X | {"r": np.asarray(normal(*shape))}
    text = "h = MatMul(x, q)  s = Add(h, r)  y = Relu(s)  w = Shape(s)"
    assert computing(fused(text, feed, ranks=False)).count("Add") == 0
    fused(text, feed, "y w", ranks=False)


@pytest.mark.parametrize(("order", "left"), [("0, 1", []), ("1, 0", ["Reshape"] * 2)])
def test_the_flattening_around_a_gemm_goes_only_if_it_restores_the_shape(order, left):
    model = fused(
        f"""f = Reshape(x, rows)  g = Gemm(f, q, b48)  s = Shape(x)  i = Constant<value_ints = [{order}]>()
        l = Gather(s, i)  t = Concat<axis = 0>(l, n48)  y = Reshape(g, t)"""
    )
    assert [op for op in computing(model) if op == "Reshape"] == left


def test_outlier_channels_are_smoothed():
    gain = WEIGHTS["g48"] * np.where(np.arange(48) == 23, 300, 1).astype(np.float32)
    weights = WEIGHTS | {"g48": gain, "q": WEIGHTS["q"] / gain[:, None]}
    model = fused("n = LayerNormalization(x, g48)  y = MatMul(n, q)", weights=weights, least=38)
    assert attributes(model.graph.node[0])["rotation"] == 16


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("per_channel", [True, False])
def test_a_tied_table_is_stored_once(index, per_channel):
    feed, table = {"ids": np.array([[0, 127, -1, 5]], index)}, {"table": normal(128, 48)}
    text = "e = Gather(table, ids)  t = Transpose(table)  y = MatMul(e, t)"
    model = fused(text, feed, "y e", table, per_channel=per_channel)
    assert Counter(op_types(model)).keys() - {"Cast"} == {"LutEmbedding", "LutLinear", *TURNING_BACK}
    assert stored_bytes(model) == 128 * 48


@pytest.mark.parametrize(
    "text", ["h = MatMul(x, q)  t = Transpose(q)  y = MatMul(h, t)", "e = Gather(q, first)  y = MatMul(e, q)"]
)
def test_weights_that_are_read_two_ways_stay_as_they_are_and_say_why(text):
    model = fused(text, least=30)
    assert "LutLinear" not in op_types(model)
    assert stored_bytes(model) == 48 * 48 + 1  # And a zero point.
    report = onnxlut.rewrite(untyped(text, X, weights=WEIGHTS), backend="fused").report
    assert all(site.action == "graph" and "its weights" in site.reason for site in report.sites_of("linear"))


@pytest.mark.parametrize("condition", [True, False])
def test_branches_share_their_tiles(condition):
    text = """y = If(c) <then_branch = a () => (p) { h = MatMul(x, up)  r = Relu(h)  p = MatMul(r, down) },
        else_branch = b () => (p) { p = MatMul(x, up) }>"""
    model = fused(text, X | {"c": np.array(condition)})
    assert sorted(computing(model)) == ["If", "LutLinear", "LutMlp"]
    assert stored_bytes(model) == 48 * 128 + 80 * 64


def test_a_layer_in_a_function():
    model = parse(
        """g (float[2, 7, 48] x) => (float[2, 7, 48] y) { h = local.F(x)  y = local.F(h) }
        <domain: "local", opset_import: ["": 17]> F (i) => (o) { w = Constant<value_float = 0>()
            a = MatMul(i, w)  b = Relu(a)  c = MatMul(i, w)  o = Sub(b, c) }""",
        domains=["local"],
    )
    constant = onnx.helper.make_attribute("value", onnx.numpy_helper.from_array(WEIGHTS["q"]))
    model.functions[0].node[0].attribute[0].CopyFrom(constant)
    assert op_types(checked(model, X)).count("LutLinear") == 1


CONVOLUTIONS = {
    "w1": normal(32, 8, 3, 3, scale=0.1),
    "w2": normal(64, 32, 2, 1, scale=0.1),
    "w3": normal(64, 64, 1, 1, scale=0.1),
    "bias": normal(32),
    "gain": normal(1, 64, 1, 1),
    "ones": np.ones(64, np.float32),
}
RESNET = """a = Conv<pads = [1, 0, 2, 1], strides = [2, 1]>(x, w1, bias)  b = Gelu(a)
    c = Conv<dilations = [2, 1]>(b, w2)  d = Mul(c, gain)  e = Relu(d)
    f = Conv(e, w3)  g = Add(f, e)  h = Relu(g)  t = Transpose<perm = [0, 2, 3, 1]>(h)"""


def test_convolutions_hand_on_their_channels_last():
    feed, text = {"x": normal(2, 8, 11, 9)}, f"{RESNET}  y = LayerNormalization(t, ones)"
    model = fused(text, feed, weights=CONVOLUTIONS)
    assert computing(model) == ["Transpose", *["LutLinear"] * 3, *["Transpose"] * 2, "LayerNormalization"]
    fused(text, feed, "y a b d e g", CONVOLUTIONS)
    assert op_types(fused(text, feed, weights=CONVOLUTIONS, keep_float=["w2"])).count("Conv") == 1


def test_a_convolution_with_one_axis():
    weights = {"w": normal(40, 30, 3, scale=0.1), "ones": np.ones(5, np.float32)}
    text = "c = Conv<pads = [1, 1], strides = [2]>(x, w)  y = LayerNormalization(c, ones)"
    assert "Conv" not in op_types(fused(text, {"x": normal(2, 30, 9)}, weights=weights))


@pytest.mark.parametrize(
    ("convolution", "channels", "ending"),
    [
        ("Conv", 8, "Neg(c)"),
        ("Conv<group = 2>", 16, "LayerNormalization(c, ones)"),
        ('Conv<auto_pad = "SAME_UPPER">', 8, "LayerNormalization(c, ones)"),
    ],
)
def test_convolutions_that_stay_float(convolution, channels, ending):
    weights = {"w": normal(32, 8, 3, 3), "ones": np.ones(1, np.float32)}
    feed = {"x": normal(1, channels, 5, 5)}
    assert "Conv" in op_types(
        fused(f"c = {convolution}(x, w)  y = {ending}", feed, weights=weights, least=100)
    )


@pytest.mark.parametrize("build", [small_models.encoder, small_models.decoder])
def test_a_transformer_layer_is_three_nodes_and_attention(build):
    feed = {name: array for name, array in token_feed().items() if name != "position_ids"}
    counts = Counter(op_types(checked(build(layers=2), feed, least=25, no_divider=True)))
    attention = counts["LutAttention"] + counts["LutSelfAttention"]
    assert (counts["LutMlp"], attention, counts["MatMul"], counts["MatMulInteger"]) == (2, 2, 0, 0)
    assert counts["LutLinear"] == 4 + (build is small_models.decoder)


STEPS = (
    *(f"{{0}} = MatMul({{1}}, {name})" for name in "qkvoqk"),
    *(f"{{0}} = {op}({{1}})" for op in ("Gelu", "Relu", "Identity", "Cast<to = 1>")),
    *("{0} = Add({1}, b48)", "{0} = Mul(g48, {1})", "{0} = Add({1}, {2})", "{0} = Add({2}, {1})"),
    *(
        "{0} = Mul({1}, {2})",
        "{0} = LayerNormalization({1}, g48)",
        "{0}s = Sigmoid({1})  {0} = Mul({1}, {0}s)",
    ),
    "{0}s = Shape({2})  {0} = Reshape({1}, {0}s)",
    """{0}f = Reshape({1}, rows)  {0}g = Gemm({0}f, o, b48)  {0}s = Shape<end = -1>({1})
    {0}t = Concat<axis = 0>({0}s, n48)  {0} = Reshape({0}g, {0}t)""",
)


@pytest.mark.parametrize("seed", range(80))
def test_any_wiring_keeps_its_results_and_no_product_is_left(seed):
    rng, values, lines = np.random.default_rng(seed), ["x"], []
    for number in range(12):
        near, far = (values[max(len(values) - rng.geometric(p), 0)] for p in (0.7, 0.4))
        lines.append(rng.choice(STEPS).format(f"t{number}_", near, far))
        values.append(f"t{number}_")
    text = "\n".join(lines)
    read = {value for value in values if f"{value}," in text or f"{value})" in text}
    outputs = [value for value in values[1:] if value not in read or rng.random() < 0.1]
    model = fused(text, outputs=" ".join(outputs), least=20, ranks=[True, "static", False][seed % 3])
    # A product with no mark is one whose weights stay float, such as one whose result is only squared.
    assert not [node for node in all_nodes(model) if "MatMul" in node.op_type and read_mark(node)]
    assert stored_bytes(model) <= 4 * 48 * 64


def test_the_ops_of_version_1_give_the_bits_that_they_gave_when_written():
    model = onnx.parser.parse_model((Path(__file__).parents[2] / "stored" / "linear1.onnxtxt").read_text())
    assert {"LutEmbedding", "LutLinear", "LutMlp"} == set(op_types(model))
    assert digest(run(model, {"ids": np.arange(20)})[0]) == "663cff95a62cac60"
