"""Opened attention follows ONNX Runtime's kernels where a mask hides whole rows, or is ignored."""

import numpy as np
import pytest

from tests.support import BACKENDS, assert_replaced, normal, rewritten, run, sqnr, untyped

pytestmark = pytest.mark.parametrize("backend", BACKENDS)
B, S, WIDTH = 2, 10, 32
LOWEST = float(np.finfo("f").min)
X, PROJECTION = normal(B, S, WIDTH), {"w": normal(WIDTH, 3 * WIDTH, scale=0.2), "b": normal(3 * WIDTH)}
CALLS = {"Attention": "(x, w, b, m)", "MultiHeadAttention": '(x, x, x, "", m)'}


def check(text, backend, dtype, given, opset=17, ranks=True):
    feed = {"x": X.astype(dtype), **given}
    weights = {name: x.astype(dtype) for name, x in PROJECTION.items()}
    model = untyped(f"y = {text}", feed, "y", opset, weights, ["com.microsoft"], ranks)
    assert_replaced(model, feed, backend=backend)


@pytest.mark.parametrize("ranks", ["static", True])
@pytest.mark.parametrize("mask", [[[0]], [[0], [1]]])
@pytest.mark.parametrize(
    "more", ["mask_filter_value = -1e30", "unidirectional = 1, mask_filter_value = -1e9"]
)
def test_a_mask_of_one_column_is_ignored(more, mask, ranks, backend):
    text = f"com.microsoft.Attention<num_heads = 2, {more}>(x, w, b, m)"
    check(text, backend, np.float32, {"m": np.int32(mask)}, ranks=ranks)


MASKS = {
    "left padding": np.arange(S) >= [[3], [0]],
    "no keys": np.arange(S) < [[0], [7]],
    "no length": [0, 7],
    "empty rows": np.broadcast_to(np.tri(S, k=-3), (B, S, S)),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
@pytest.mark.parametrize(("causal", "filler"), [(0, -1e4), (0, LOWEST), (1, -1e9), (1, LOWEST)])
@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("op", CALLS)
def test_fully_masked_rows_of_microsofts_ops(op, mask, causal, filler, dtype, backend):
    attributes = f"num_heads = 2, unidirectional = {causal}, mask_filter_value = {filler}"
    check(f"com.microsoft.{op}<{attributes}>{CALLS[op]}", backend, dtype, {"m": np.int32(MASKS[mask])})


@pytest.mark.parametrize("causal", [0, 1])
@pytest.mark.parametrize(
    "level", [np.float32(LOWEST), np.float32(-np.inf), np.float32(-1e9), np.float16(-65504), False], ids=repr
)
def test_fully_masked_rows_of_the_standard_op(level, causal, backend):
    """The lowest value of a type gives zeros, as -inf and False do. A higher one gives an average."""
    keep = np.broadcast_to(np.arange(S)[:, None] >= 4, (S, S)) & (np.arange(S) >= 2)
    mask = keep if level is False else np.where(keep, 0, level).astype(level.dtype)
    text = f"Attention<q_num_heads = 2, kv_num_heads = 2, is_causal = {causal}>(x, x, x, m)"
    check(text, backend, np.float32 if level is False else level.dtype, {"m": mask}, 23)


def test_scores_too_large_for_float16(backend):
    feed = {"x": (X * 200).astype(np.float16)}
    model = untyped(
        "y = com.microsoft.MultiHeadAttention<num_heads = 2>(x, x, x)", feed, domains=["com.microsoft"]
    )
    assert_replaced(model, feed, backend=backend)


@pytest.mark.parametrize("width", [16, 8])
def test_rotary_attention_is_the_rotary_op_and_then_attention(width, backend):
    """Only CUDA runs the original, so the reference is the pair of ops that the CPU's error recommends."""
    past, domains = 5, ["com.microsoft"]
    feed = {"x": X, "past": normal(2, B, 2, past, 16)}
    attributes = f"num_heads = 2, unidirectional = 1, do_rotary = 1, rotary_embedding_dim = {width}"
    text = f'y, c = com.microsoft.Attention<{attributes}>(x, w, b, "", past)'
    y, cache = run(
        rewritten(untyped(text, feed, "y c", 17, PROJECTION, domains), backend=backend).model, feed
    )

    angles = np.outer(np.arange(past + S), 1e4 ** -np.arange(0, 1, 2 / width)).astype(np.float32)
    weights = PROJECTION | {"cos": np.cos(angles), "sin": np.sin(angles), "at": [past], "zero": 0, "one": 1}
    rotary = f"com.microsoft.RotaryEmbedding<num_heads = 2, rotary_embedding_dim = {width}>"
    text = f"""p = MatMul(x, w)  a = Add(p, b)  q, k, v = Split<axis = 2>(a)
        rq = {rotary}(q, at, cos, sin)  rk = {rotary}(k, at, cos, sin)
        pk = Gather(past, zero)  pv = Gather(past, one)
        y, ck, cv = com.microsoft.MultiHeadAttention<num_heads = 2, unidirectional = 1>
            (rq, rk, v, "", "", "", pk, pv)"""
    wanted, *caches = run(untyped(text, feed, "y ck cv", 17, weights, domains), feed)
    assert sqnr(wanted, y) > 30
    np.testing.assert_allclose(cache, caches, atol=1e-4)
