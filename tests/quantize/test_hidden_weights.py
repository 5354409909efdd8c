"""Weights behind other ops, in other kinds of product, and shared."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import onnxlut
from tests.quantize.support import arrays, assert_close, model_of, quantized_elements, reasons
from tests.support import normal, op_types

X, W = normal(5, 64), normal(64, 96, scale=0.12)
BOTH_WAYS = pytest.mark.parametrize("scale_rows", [True, False])
WRAPPED = {
    "identity": ("a = Identity(s)  w = Identity(a)", {"s": W}),
    "transpose": ("a = Identity(s)  w = Transpose(a)", {"s": W.T}),
    "reshape": (
        "a = Transpose<perm = [2, 0, 1]>(s)  w = Reshape(a, to)",
        {"s": normal(8, 12, 64), "to": [0, -1]},
    ),
    "flatten": ("w = Flatten(s)", {"s": normal(64, 8, 12)}),
    "squeeze": ("a = Unsqueeze(s, one)  w = Squeeze(a)", {"s": W[None], "one": [1]}),
    "slice": (
        "w = Slice(s, a, z, one, back)",
        {"s": W, "a": [-1], "z": [-(2**63)], "one": [1], "back": [-1]},
    ),
    "split": ("a, b = Split<axis = 1>(s)  w = Concat<axis = 1>(b, a)", {"s": W}),
    "concat": ("w = Concat<axis = -1>(s, t)", {"s": W[:, :30], "t": W[:, 30:]}),
    "cast": ("w = Cast<to = 1>(s)", {"s": W.astype(np.float16)}),
    "shape read": ("a = Shape(s)  w = Reshape(s, a)  n = Shape(w)  z = ConstantOfShape(n)", {"s": W}),
}


@BOTH_WAYS
@pytest.mark.parametrize("name", WRAPPED)
def test_wrapped(name, scale_rows):
    text, weights = WRAPPED[name]
    model = model_of(f"{text}  y = MatMul(x, w)", {"x": X}, weights)
    result = assert_close(model, {"x": X}, scale_rows=scale_rows)
    assert quantized_elements(result.model) == W.size
    assert not {"s", "t"} & {tensor.name for tensor in result.model.graph.initializer}
    assert onnxlut.rewrite(model, keep_float="s").report.weights_quantized == 0


@BOTH_WAYS
@pytest.mark.parametrize(
    ("equation", "x", "w"),
    [
        ("abc,cd->abd", (2, 3, 64), (64, 20)),
        ("abc,cde->abde", (2, 3, 64), (64, 4, 5)),
        ("abcd,cde->abe", (2, 3, 8, 8), (8, 8, 20)),
        ("ibnd,hnd->ibh", (2, 3, 8, 8), (20, 8, 8)),
        ("bcl,oc->bol", (2, 64, 3), (20, 64)),
        ("...c, dc -> ...d", (2, 3, 64), (20, 64)),
        ("...c,cd->d...", (2, 3, 64), (64, 20)),
        ("zc,ca", (3, 64), (64, 20)),
    ],
)
def test_einsum(equation, x, w, scale_rows):
    operands, arrow, result = equation.partition("->")
    swapped = ",".join(operands.split(",")[::-1]) + arrow + result
    feed = {"x": normal(*x)}
    for text in (f'y = Einsum<equation = "{equation}">(x, w)', f'y = Einsum<equation = "{swapped}">(w, x)'):
        after = assert_close(
            model_of(text, feed, {"w": normal(*w, seed=1)}), feed, scale_rows=scale_rows
        ).model
        assert "Einsum" not in op_types(after)


@pytest.mark.parametrize("equation", ["bhc,hcd->bhd", "bhc,hcd->b", "bhh,hhd->bd"])
def test_an_einsum_that_is_no_matrix_product_stays(equation):
    feed = {"x": normal(2, 8, 8)}
    model = model_of(f'y = Einsum<equation = "{equation}">(x, w)', feed, {"w": normal(8, 8, 8)})
    assert "not one matrix product" in reasons(assert_close(model, feed, least=100))["w"]


@BOTH_WAYS
@pytest.mark.parametrize(
    "text",
    [
        "y = Gemm<alpha = 0.5, beta = -2.0>(x, w, b)",
        "t = Transpose(x)  y = Gemm<transA = 1, transB = 1>(t, wt, c)",
        'y = com.microsoft.FusedGemm<activation = "Relu", transB = 1>(x, wt, b)',
        'y = com.microsoft.FusedGemm<activation = "LeakyRelu", activation_alpha = 0.3>(x, w, b)',
        "y = com.microsoft.FusedMatMul<alpha = 0.25, transB = 1>(x, wt)",
    ],
)
def test_other_products(text, scale_rows):
    model = model_of(text, {"x": X}, {"w": W, "wt": W.T, "b": normal(96), "c": normal(5, 1)})
    assert quantized_elements(assert_close(model, {"x": X}, scale_rows=scale_rows).model) == W.size


CONSUMERS = {
    "product": "{y} = MatMul(x, {w})",
    "linear": "{y} = Gemm<transB = 1>(x, {w})",
    "einsum": '{y} = Einsum<equation = "ab,cb->ac">(x, {w})',
    "look-up": "{y} = Gather({w}, i)",
    "columns": "{y}t = Gather<axis = 1>({w}, i)  {y} = Transpose({y}t)",
    "float": "{y}t = Cos({w})  {y} = Gather({y}t, i)",
    "first operand": "{y}t = Transpose(x)  {y} = MatMul({w}, {y}t)",
}
WRAPPERS = [
    "{b} = Identity({a})",
    "{b} = Transpose({a})",
    "{b}d = Cast<to = 11>({a})  {b} = Cast<to = 1>({b}d)",
    "{b}r = Reshape({a}, cube)  {b} = Flatten({b}r)",
    "{b}p, {b}q = Split({a})  {b} = Concat<axis = 0>({b}q, {b}p)",
]
SQUARES = {"w0": normal(64, 64), "w1": normal(64, 64, seed=1, scale=30), "cube": [64, 8, 8]}
SHARED_FEED = {"x": X, "i": np.array([1, 5, -7, 9, 63])}


@pytest.mark.parametrize(
    "consumers",
    [("linear", "linear"), ("product", "look-up"), ("look-up", "linear"), ("einsum", "product", "look-up")],
)
@BOTH_WAYS
def test_shared_in_any_order(consumers, scale_rows):
    for order in (consumers, consumers[::-1]):
        text = "  ".join(CONSUMERS[consumer].format(y=f"y{n}", w="w0") for n, consumer in enumerate(order))
        model = model_of(text, SHARED_FEED, SQUARES, " ".join(f"y{n}" for n in range(len(order))))
        result = assert_close(model, SHARED_FEED, scale_rows=scale_rows)
        assert quantized_elements(result.model) == 64 * 64 or not scale_rows


def test_equal_weights_under_two_names_are_stored_once():
    """As torch exports a tied output layer: the table, and its transpose folded into a second tensor."""
    feed = {"x": np.arange(20)}
    model = model_of("e = Gather(table, x)  y = MatMul(e, head)", feed, {"table": W, "head": W.T})
    assert quantized_elements(assert_close(model, feed).model) == W.size
    other = W.T.copy()
    other[3, 40] += 1
    model = model_of("e = Gather(table, x)  y = MatMul(e, head)", feed, {"table": W, "head": other})
    assert quantized_elements(assert_close(model, feed).model) == 2 * W.size


@pytest.mark.parametrize("per_channel", [True, False])
def test_lstms_that_share_weights(per_channel):
    feed = {"a": normal(5, 2, 6), "b": normal(5, 2, 6, seed=1)}
    weights = {"w": normal(1, 32, 6, scale=0.3), "r": normal(1, 32, 8, scale=0.3)}
    text = "p = LSTM<hidden_size = 8, layout = 0>(a, w, r)  q = LSTM<hidden_size = 8>(b, w, r)  y = Sub(p, q)"
    result = assert_close(model_of(text, feed, weights), feed, per_channel=per_channel)
    assert op_types(result.model).count("DynamicQuantizeLSTM") == 2
    assert not arrays(result.model, np.int8), "signed weights saturate on x86 without VNNI"
    assert quantized_elements(result.model) <= 32 * (6 + 8 + 1)


def test_an_attribute_that_the_quantized_op_lacks():
    feed = {"x": normal(2, 5, 6)}
    model = model_of(
        "y = LSTM<hidden_size = 8, layout = 1>(x, w, r)", feed, {"w": normal(1, 32, 6), "r": normal(1, 32, 8)}
    )
    result = onnxlut.rewrite(model)
    assert result.model.graph.node == model.graph.node
    assert "(layout)" in reasons(result)["w"]

    feed = {"i": np.int32([[1, 2, 3, 4]]), "m": np.int32([[1, 1, 1, 0]])}
    weights = {
        "words": normal(20, 16),
        "places": normal(8, 16),
        "g": 1 + normal(16, scale=0.1),
        "b": normal(16),
    }
    text = (
        'y, n = com.microsoft.EmbedLayerNormalization<mask_index_type = 1>(i, "", words, places, "", g, b, m)'
    )
    assert "QEmbedLayerNormalization" in op_types(
        assert_close(model_of(text, feed, weights, "y n"), feed).model
    )


def test_a_byte_input_is_no_sign_of_quantized_weights():
    feed = {"x": np.uint8(abs(X) * 60)}
    model = model_of(
        "f = DequantizeLinear(x, step)  y = MatMul(f, w)", feed, {"step": np.float32(0.01), "w": W}
    )
    assert not onnxlut.inspect(model).quantized
    assert quantized_elements(assert_close(model, feed).model) == W.size


def test_an_old_plan_takes_only_the_weights_that_it_was_checked_with():
    model = model_of(
        "c = Identity(v)  h = MatMul(x, c)  y = MatMul(h, w)", {"x": X}, {"v": normal(64, 64), "w": W}
    )
    old = onnxlut.Plan.from_dict({"format_version": 1, "quantization": {"per_channel": True}})
    result = assert_close(model, {"x": X}, plan=onnxlut.Plan.from_dict(old.to_dict()))
    assert (result.report.weights_quantized, list(reasons(result))) == (1, ["v"])
    new = onnxlut.Plan.from_dict(onnxlut.Plan().to_dict())
    assert onnxlut.rewrite(model, plan=new).report.weights_quantized == 2


def test_wrappers_cannot_make_a_huge_weight_or_an_endless_walk():
    doubling = "  ".join(f"w{n + 1} = Concat<axis = 1>(w{n}, w{n})" for n in range(40))
    copies = "  ".join(f"w{n + 1} = Transpose(w{n})" for n in range(2000))
    for text, last in ((doubling, "w40"), (copies, "w2000")):
        model = model_of(f"{text}  y = MatMul(x, {last})", {"x": X}, SQUARES)
        result = onnxlut.rewrite(model, check=False)
        assert result.report.weights_quantized == 0
        assert "w0" in reasons(result)


USE = st.tuples(
    st.sampled_from(["w0", "w1"]),
    st.lists(st.sampled_from(WRAPPERS), max_size=3),
    st.sampled_from(list(CONSUMERS)),
)


@settings(max_examples=60)
@given(st.lists(USE, min_size=1, max_size=4), st.booleans(), st.booleans(), st.sampled_from([12, 17]))
def test_shared_and_wrapped_at_random(uses, scale_rows, per_channel, opset):
    lines = []
    for n, (name, wrappers, consumer) in enumerate(uses):
        for depth, wrapper in enumerate(wrappers):
            lines.append(wrapper.format(a=name, b=(name := f"v{n}_{depth}")))
        lines.append(CONSUMERS[consumer].format(y=f"y{n}", w=name))
    used = {name: array for name, array in SQUARES.items() if name in " ".join(lines)}
    model = model_of(
        "  ".join(lines), SHARED_FEED, used, " ".join(f"y{n}" for n in range(len(uses))), opset=opset
    )
    result = assert_close(model, SHARED_FEED, scale_rows=scale_rows, per_channel=per_channel)
    still_float = {tensor.name for tensor in result.model.graph.initializer} & {"w0", "w1"}
    assert still_float == {name for name, _, consumer in uses if consumer in ("float", "first operand")}
    assert still_float <= reasons(result).keys()


def test_attention_that_cannot_be_opened_gets_8_bit_weights_and_no_divider():
    feed = {"x": normal(2, 5, 32), "m": np.int32([[1, 1, 1, 1, 0]] * 2)}
    weights = {"w": normal(32, 96, scale=0.2), "b": normal(96)}
    model = model_of("y = com.microsoft.Attention<num_heads = 2>(x, w, b, m)", feed, weights, ranks=False)
    result = assert_close(model, feed)
    assert op_types(result.model) == ["Cast", "Mul", "Attention"]
    assert quantized_elements(result.model) == 32 * 96
    assert not any("--reduce-range" in notice for notice in result.report.notices)
    plain = assert_close(model, feed, scale_rows=False)
    assert "QAttention" in op_types(plain.model)
    assert any("--reduce-range" in notice for notice in plain.report.notices)
