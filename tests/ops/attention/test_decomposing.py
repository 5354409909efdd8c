"""Softmax inside fused ops, compared with ONNX Runtime's own kernels for them."""

import numpy as np
import pytest

import onnxlut
from tests.support import BACKENDS, DIVIDING, assert_replaced, normal, op_types, rewritten, untyped

every_backend = pytest.mark.parametrize("backend", BACKENDS)
B, H, S, D, PAST = 2, 4, 12, 8, 5
MS = ["com.microsoft"]


def keep(*shape):
    mask = np.random.default_rng(1).random(shape) < 0.7
    mask[..., 0] = True
    return mask


def qkv(kv_heads=H, keys=S, queries=S):
    return {
        "q": normal(B, H, queries, D),
        "k": normal(B, kv_heads, keys, D, seed=1),
        "v": normal(B, kv_heads, keys, 6),
    }


def packed(feed):
    return {name: x.transpose(0, 2, 1, 3).reshape(B, x.shape[2], -1) for name, x in feed.items()}


def cache(heads=H):
    return {"pk": normal(B, heads, PAST, D), "pv": normal(B, heads, PAST, 6)}


HIDDEN_ROW = keep(S, S) & (np.arange(S) != 3)[:, None]
STANDARD = {
    "plain": ("y = Attention(q, k, v)", qkv()),
    "scale and cap": ("y = Attention<scale = 0.7, softcap = 2.0>(q, k, v, m)", qkv() | {"m": normal(S, S)}),
    "causal": ("y = Attention<is_causal = 1>(q, k, v)", qkv()),
    "causal, more keys": ("y = Attention<is_causal = 1>(q, k, v)", qkv(keys=20)),
    "boolean mask": ("y = Attention(q, k, v, m)", qkv() | {"m": keep(B, 1, S, S)}),
    "hidden row": ("y = Attention(q, k, v, m)", qkv() | {"m": HIDDEN_ROW}),
    "mask and causal": ("y = Attention<is_causal = 1>(q, k, v, m)", qkv() | {"m": normal(B, H, S, S)}),
    "grouped": ("y = Attention(q, k, v)", qkv(2)),
    "one key head": ("y = Attention(q, k, v)", qkv(1)),
    "packed": ("y = Attention<q_num_heads = 4, kv_num_heads = 2>(q, k, v)", packed(qkv(2))),
    "cache": ('y, ck, cv = Attention<is_causal = 1>(q, k, v, "", pk, pv)', qkv(2) | cache(2)),
    "one step": ('y, ck, cv = Attention<is_causal = 1>(q, k, v, "", pk, pv)', qkv(H, 1, 1) | cache()),
    "packed cache": (
        "y, ck, cv = Attention<q_num_heads = 4, kv_num_heads = 4>(q, k, v, m, pk, pv)",
        packed(qkv()) | cache() | {"m": keep(S, S + PAST)},
    ),
    "half": ("y = Attention<is_causal = 1>(q, k, v)", {n: x.astype(np.float16) for n, x in qkv().items()}),
    **{
        f"scores {mode}": (
            f"y, ck, cv, w = Attention<qk_matmul_output_mode = {mode}, softcap = 3.0>(q, k, v, m, pk, pv)",
            qkv() | cache() | {"m": normal(S, S + PAST)},
        )
        for mode in range(4)
    },
}
LENGTHS = qkv(keys=20) | {"n": np.array([20, 14])}
NEWER = {
    "lengths": (24, 'y = Attention(q, k, v, "", "", "", n)', LENGTHS),
    "lengths, causal": (24, 'y = Attention<is_causal = 1>(q, k, v, "", "", "", n)', LENGTHS),
    "mask at 24": (24, "y = Attention(q, k, v, m)", qkv() | {"m": keep(S, S)}),
    "window": (25, "y = Attention<left_window_size = 3, right_window_size = 1>(q, k, v)", qkv()),
}


def check(text, feed, backend, opset=17, ranks="static", weights=None, least=28):
    outputs = text.rpartition("\n")[2].partition("=")[0].replace(",", " ")
    model = untyped(text, feed, outputs, opset, weights, MS if "microsoft" in text else (), ranks)
    result = assert_replaced(model, feed, backend=backend, least=least)
    assert not DIVIDING & set(op_types(result.model))
    if backend == "fused" and "w" not in outputs and "softcap" not in text:
        assert result.report.sites[0].action == "fused"


@every_backend
@pytest.mark.parametrize("ranks", ["static", True])
@pytest.mark.parametrize(("text", "feed"), STANDARD.values(), ids=STANDARD)
def test_standard_attention(text, feed, ranks, backend):
    check(text, feed, backend, 23, ranks)


@every_backend
@pytest.mark.parametrize(("opset", "text", "feed"), NEWER.values(), ids=NEWER)
def test_standard_attention_in_newer_opsets(opset, text, feed, backend):
    check(text, feed, backend, opset)


X = {"x": normal(B, S, 16)}
PROJECTION = {"w": normal(16, 3 * H * D, scale=0.25), "b": normal(3 * H * D, scale=0.2)}
MASKS = {
    "ends": np.int32([S, 7]),
    "ends and starts": np.int32([S, 9, 3, 0]),
    "keys": keep(B, S).astype(np.int32),
    "matrix": keep(B, S, S).astype(np.int32),
}
PAST_KV = {"past": normal(2, B, H, PAST, D)}
MICROSOFT = {
    "plain": ("y", "", "", {}),
    **{name: ("y", "", ", m", {"m": mask}) for name, mask in MASKS.items()},
    "scale and filter": ("y", ", scale = 0.2, mask_filter_value = -1.5", ", m", {"m": MASKS["keys"]}),
    "causal": ("y", ", unidirectional = 1", "", {}),
    "causal, left padding": ("y", ", unidirectional = 1", ", m", {"m": MASKS["ends and starts"]}),
    "cache": (
        "y, c",
        ", unidirectional = 1",
        ", m, past",
        {"m": keep(B, S + PAST).astype(np.int32)} | PAST_KV,
    ),
    "bias": ("y", "", ', "", "", a', {"a": normal(1, H, S, S)}),
    "sizes": ("y", ", qkv_hidden_sizes = [40, 40, 16]", "", {}),
}


@every_backend
@pytest.mark.parametrize("opset", [11, 18])
@pytest.mark.parametrize(("outputs", "attributes", "more", "feed"), MICROSOFT.values(), ids=MICROSOFT)
def test_microsoft_attention(outputs, attributes, more, feed, opset, backend):
    text = f"{outputs} = com.microsoft.Attention<num_heads = {H}{attributes}>(x, w, b{more})"
    check(text, X | feed, backend, opset, True, PROJECTION)


@every_backend
@pytest.mark.parametrize("columns", [(), (3 * H * D,)])
def test_quantized_attention(columns, backend):
    weights = {"w": (PROJECTION["w"] * 120).astype(np.int8), "b": PROJECTION["b"]}
    weights |= {"ws": np.full(columns, 1 / 120, np.float32), "wz": np.zeros(columns, np.int8)}
    text = f"""xq, xs, xz = DynamicQuantizeLinear(x)
        y, c = com.microsoft.QAttention<num_heads = {H}, unidirectional = 1>"""
    text += "(xq, w, b, xs, ws, m, xz, wz, past)"
    check(text, X | PAST_KV | {"m": np.int32([S + PAST, 9])}, backend, weights=weights)


SELF = {name: normal(B, S, H * D, seed=seed) for seed, name in enumerate("qkv")}
CROSS = {"q": SELF["q"], "k": normal(B, H, 20, D), "v": normal(B, H, 20, D, seed=1)}
BOTH_PASTS = {"pk": normal(B, H, PAST, D), "pv": normal(B, H, PAST, D, seed=1)}
MULTI_HEAD = {
    "plain": ("y", "", "", SELF),
    "narrow values": ("y", "", "", packed(qkv(keys=20))),
    "input bias": ("y", "", ", b", SELF),
    **{name: ("y", "", ', "", m', SELF | {"m": MASKS[name]}) for name in ("ends", "keys", "matrix")},
    "score bias": ("y", ", scale = 0.5", ', "", "", a', SELF | {"a": normal(B, 1, S, S)}),
    "split keys": ("y", "", ", b", CROSS),
    "causal": ("y", ", unidirectional = 1", "", SELF),
    "causal, more keys": ("y", ", unidirectional = 1", "", SELF | {"q": normal(B, 4, H * D)}),
    "causal, one query": ("y", ", unidirectional = 1", "", SELF | {"q": normal(B, 1, H * D)}),
    "cache": ("y, ck, cv", ", unidirectional = 1", ', b, "", "", pk, pv', SELF | BOTH_PASTS),
}


@every_backend
@pytest.mark.parametrize("ranks", ["static", True])
@pytest.mark.parametrize(("outputs", "attributes", "more", "feed"), MULTI_HEAD.values(), ids=MULTI_HEAD)
def test_multi_head_attention(outputs, attributes, more, feed, ranks, backend):
    text = f"{outputs} = com.microsoft.MultiHeadAttention<num_heads = {H}{attributes}>(q, k, v{more})"
    check(text, feed, backend, ranks=ranks, weights={"b": PROJECTION["b"]})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("y = LogSoftmax(x)", "logarithms"),
        ("s = Softmax(x)  y = Log(s)", "a Log reads it"),
        ("e = Exp(x)  s = ReduceSum(e)  l = Log(s)  y = Sub(x, l)", "logarithms"),
        ("e = Exp(x)  s = ReduceSum(e)  p = MatMul(e, w)  y = Div(p, s)", "after the product"),
        ('y = theirs.LinearClassifier<post_transform = "SOFTMAX">(x)', "post_transform"),
        ("y = com.microsoft.QLinearSoftmax<opset = 13>(x, w, w, w, w)", "not of 8 bits"),
        ("y = com.microsoft.QAttention<num_heads = 4, do_rotary = 1>(x, w, b)", "CPU kernel ignores"),
        (
            "y = com.microsoft.Attention<num_heads = 4, do_rotary = 1, rotary_embedding_dim = 32>(x, w, b)",
            "fit",
        ),
        ('y = com.microsoft.MultiHeadAttention<num_heads = 4>(x, x, x, "", "", "", x, x)', "no present"),
        ('y, k = com.microsoft.MultiHeadAttention<num_heads = 4>(x, x, x, "", "", "", x, x)', "no present"),
        ("y = com.microsoft.MultiHeadAttention<num_heads = 4>(x)", "packed"),
        ("y = com.microsoft.LongformerAttention(x)", "cannot decompose"),
        ("y = theirs.Softmax(x)", "does not know the op"),
    ],
)
def test_what_is_left_has_a_reason_and_advice(text, words):
    model = untyped(text, X, weights=PROJECTION, domains=[*MS, "theirs"])
    result = onnxlut.rewrite(model, quantize=False, check=False)
    (site,) = result.report.sites
    assert site.action == "left"
    assert words in site.reason
    assert site.advice
    assert result.model == model


def test_opened_attention_is_quantized_and_excluded_attention_still_loads():
    model = untyped(
        f"y = com.microsoft.Attention<num_heads = {H}>(x, w, b)", X, weights=PROJECTION, domains=MS
    )
    assert "MatMulInteger" in op_types(assert_replaced(model, X, quantize=True, least=25).model)
    assert "QAttention" in op_types(rewritten(model, quantize=True, exclude="y").model)
    standard = untyped(
        "h = MatMul(q, w)  y = Attention(h, k, v)", qkv(), opset=23, weights={"w": normal(D, D)}
    )
    assert {"Attention", "MatMulInteger"} <= set(
        op_types(rewritten(standard, quantize=True, exclude="y").model)
    )
