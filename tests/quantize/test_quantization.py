import numpy as np
import onnx
import pytest
from onnxruntime.quantization import QuantFormat, quantize_dynamic, quantize_static

import onnxlut
from onnxlut.model.protos import all_nodes
from tests.support import (
    DIVIDING,
    assert_replaced,
    language_model,
    normal,
    op_types,
    parse,
    run,
    sqnr,
    token_feed,
    untyped,
)

X = normal(4, 32)
W = normal(32, 32, scale=0.2)
LINEAR = "h = MatMul(x, w)  y = Softmax(h)"


def stored(model):
    """Without the tables that every rewrite shares."""
    tensors = (
        t
        for t in model.graph.initializer
        if not t.name.startswith(("onnxlut/row_", "onnxlut/hadamard", "onnxlut/exp2"))
    )
    return {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in tensors}


def quantized(model, *feeds, **options):
    return assert_replaced(model, *feeds, **{"quantize": True, "least": 25, **options})


@pytest.mark.parametrize("options", [{}, {"per_channel": False}, {"reduce_range": True}])
def test_same_result_as_onnx_runtimes_quantizer(options, tmp_path):
    model = language_model()
    quantize_dynamic(language_model(), tmp_path / "theirs.onnx", **{"per_channel": True, **options})
    ours = onnxlut.rewrite(model, exclude="*", scale_rows=False, float_ends=False, **options).model
    assert np.array_equal(run(ours, token_feed())[0], run(tmp_path / "theirs.onnx", token_feed())[0])
    assert model == language_model()


def test_weights_are_stored_once_in_8_bits():
    result = quantized(language_model(), token_feed(), sites=2)
    onnx.checker.check_model(result.model)
    assert result.report.weights_quantized == 9
    # Q, K and V share their input, which is quantized once.
    assert op_types(result.model).count("QuantizeLinear") == 3 + 2  # And one for each softmax.
    assert (
        op_types(onnxlut.rewrite(language_model(), scale_rows=False).model).count("DynamicQuantizeLinear")
        == 3
    )
    assert not [array for array in stored(result.model).values() if array.dtype == "f" and array.size > 500]


def test_choosing_what_to_quantize():
    def weights(**options):
        return onnxlut.rewrite(language_model(), **options).report.weights_quantized

    assert weights(op_types=["Gather"]) == 2
    assert weights(keep_float=["head", "w[qk]*"]) == 4
    with pytest.raises(onnxlut.InputError, match="--keep-float 'nose' matches no weights"):
        weights(keep_float=["nose"])
    with pytest.raises(onnxlut.InputError, match="cannot go with"):
        weights(quantize=False, reduce_range=True)


def test_conv_stays_float_unless_asked():
    feed = {"x": normal(1, 4, 8, 8)}
    weights = {"w": normal(4, 4, 3, 3, scale=0.2), "b": normal(4)}
    model = untyped("h = Conv(x, w, b)  y = Softmax(h)", feed, weights=weights)
    assert "Conv" in op_types(quantized(model, feed).model)
    assert "ConvInteger" in op_types(quantized(model, feed, op_types=["Conv"]).model)


def test_gemm_and_lstm():
    weights = {"w": normal(8, 32, scale=0.2), "b": normal(8), "axes": np.array([1])}
    weights |= {"lw": normal(1, 24, 8, scale=0.3), "lr": normal(1, 24, 6, scale=0.3)}
    text = 'g = Gemm<transB = 1>(x, w, b)  u = Unsqueeze(g, axes)  "", h = LSTM<hidden_size = 6>(u, lw, lr)'
    model = untyped(text + "  y = Softmax(h)", {"x": X}, weights=weights)
    assert {"MatMulInteger", "DynamicQuantizeLSTM"} <= set(op_types(quantized(model, {"x": X}).model))


def test_branches_share_one_quantized_weight():
    text = """g (float[n, 32] x, bool c) => (float[n, 32] y) {
        y = If(c) <then_branch = a () => (float[n, 32] r) { i = Neg(x)  h = MatMul(i, w)  r = Softmax(h) },
                   else_branch = b () => (float[n, 32] r) { i = Abs(x)  r = MatMul(i, w) }>
    }"""
    result = quantized(parse(text, weights={"w": W}), *({"x": X, "c": np.array(c)} for c in (True, False)))
    onnx.checker.check_model(result.model)
    assert [array.dtype for array in stored(result.model).values() if array.shape == W.shape] == [np.int8]


@pytest.mark.parametrize("external", [False, True])
def test_weights_in_constant_nodes_inside_a_function(external, tmp_path):
    text = """g (float[n, 32] x) => (float[n, 64] y) { y = local.F(x) }
        <domain: "local", opset_import: ["": 17]> F (p) => (q) { h = MatMul(p, w)  q = Softmax(h) }"""
    model = parse(text, domains=["local"])
    weight = onnx.numpy_helper.from_array(normal(32, 64, scale=0.2))
    model.functions[0].node.insert(0, onnx.helper.make_node("Constant", [], ["w"], value=weight))
    result = quantized(model, {"x": X}, output=tmp_path / "m.onnx", external_data=external)
    assert result.report.weights_quantized == 1
    assert weight.raw_data not in result.model.SerializeToString()


def test_tied_embeddings():
    feed = {"x": np.arange(12)}
    model = untyped(
        "e = Gather(w, x)  t = Transpose(w)  h = MatMul(e, t)  y = Softmax(h)", feed, weights={"w": W}
    )
    result = quantized(model, feed)
    assert "w" not in stored(result.model)
    assert [array.dtype for array in stored(result.model).values() if array.shape == W.shape] == [np.int8]
    assert onnxlut.rewrite(model, keep_float=["h"]).report.weights_quantized == 0


@pytest.mark.parametrize(
    ("weight", "words"),
    [
        (W.astype(np.float16), "are float16"),
        (W.astype(np.float64), "are float64"),
        (np.stack([W, W]), "not two-dimensional"),
    ],
)
def test_weights_that_the_quantizer_breaks_stay_and_are_named(weight, words):
    feed = {"x": X.astype(weight.dtype)}
    result = quantized(untyped(LINEAR, feed, weights={"w": weight}), feed)
    assert np.array_equal(stored(result.model)["w"], weight)
    assert words in result.report.notices[0]


@pytest.mark.parametrize(
    "table",
    [np.where(np.tri(8, dtype=bool), normal(8, 8), np.float32(mask)) for mask in (-3e38, -100)] + [normal(8)],
)
def test_tables_that_are_not_embeddings_stay_exact(table):
    feed = {"x": np.arange(8)}
    result = quantized(untyped("h = Gather(w, x)  y = Softmax(h)", feed, weights={"w": table}), feed)
    assert np.array_equal(stored(result.model)["w"], table)


def test_a_weight_that_may_be_fed_stays_an_input():
    model = untyped(LINEAR, {"x": X, "w": W}, weights={"w": W}, ranks="static")
    result = quantized(model, {"x": X}, {"x": X, "w": -W})
    assert result.model.graph.input == model.graph.input


def test_ir_version_3_where_weights_are_listed_as_inputs():
    model = parse(f"g (float[4, 32] x, float[32, 32] w) => (float[4, 32] y) {{ {LINEAR} }}", 8, {"w": W}, 3)
    result = quantized(model, {"x": X})
    onnx.checker.check_model(result.model)
    assert (result.model.ir_version, result.report.weights_quantized) == (3, 1)


@pytest.mark.parametrize("backend", ["graph", "op", "fused"])
@pytest.mark.parametrize("kind", ["dynamic", "qdq"])
def test_quantized_weights_are_not_quantized_again(kind, backend, tmp_path):
    class Consumer:
        feeds = iter([token_feed()])

        def get_next(self):
            return next(self.feeds, None)

    path = tmp_path / "quantized.onnx"
    if kind == "dynamic":
        quantize_dynamic(language_model(), path, nodes_to_exclude=["head"])
    else:
        quantize_static(
            language_model(), path, Consumer(), QuantFormat.QDQ, ["MatMul"], nodes_to_exclude=["head"]
        )
    result = quantized(onnx.load(path), token_feed(), sites=2, backend=backend)
    assert result.report.already_quantized
    assert "already quantized" in result.report.notices[0]
    # What the other quantizer made stays, and what it left is decided weight by weight.
    before, after = stored(onnx.load(path)), stored(result.model)
    assert all(
        np.array_equal(after[name], w) for name, w in before.items() if w.dtype == np.int8 and w.ndim == 2
    )
    assert "head" not in after
    old_plan = onnxlut.Plan.from_dict({"format_version": 1, "backend": backend, "quantization": {}})
    assert stored(onnxlut.rewrite(onnx.load(path), plan=old_plan).model)["head"].dtype == np.float32
    assert all(site.attention for site in result.report.sites)


@pytest.mark.parametrize("product", ["y = MatMul(x, w)", "y = Gemm<transB = 1>(x, wt, b)"])
@pytest.mark.parametrize("opset", [11, 18])
@pytest.mark.parametrize(("inputs", "outputs"), [(512, 128), (128, 512)])
def test_one_huge_token_does_not_flatten_the_others(product, opset, inputs, outputs):
    x, w = normal(16, inputs), normal(inputs, outputs)
    x[0] *= -2000
    x[1] = 0
    model = untyped(product, {"x": x}, opset=opset, weights={"w": w, "wt": w.T, "b": normal(outputs)})
    expected = run(model, {"x": x})[0]
    levelled, plain = (onnxlut.rewrite(model, scale_rows=switch).model for switch in (True, False))
    assert sqnr(expected[1:], run(levelled, {"x": x})[0][1:]) > 33
    assert sqnr(expected[:1], run(levelled, {"x": x})[0][:1]) > 33
    assert sqnr(expected[1:], run(plain, {"x": x})[0][1:]) < 5
    assert not DIVIDING & set(op_types(levelled))


def test_small_end_layers_stay_float():
    feed = {"x": normal(1, 2, 4, 4)}
    weights = {"c": normal(2, 2, 1, 1), "first": normal(4, 4), "g": np.ones(1, "f"), "last": normal(1000, 2)}
    weights |= {"up": normal(4, 1000), "big": normal(1000, 1000)}
    text = """a = Conv(x, c)  b = MatMul(a, first)  n = LayerNormalization(b, g)  u = MatMul(n, up)
        m = LayerNormalization(u, g)  h = MatMul(m, big)  y = MatMul(h, last)"""
    model = untyped(text, feed, weights=weights)

    def float_weights(**options):
        result = onnxlut.rewrite(model, **options).model
        return [
            node.input[1]
            for node in all_nodes(result)
            if node.op_type == "MatMul" and node.input[1] in weights
        ]

    assert float_weights() == ["first", "last"]
    assert float_weights(float_ends=False) == []
