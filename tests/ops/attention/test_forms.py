"""Attention written with other products, between QDQ pairs, and with heads joined to the batch."""

import numpy as np
import pytest

import onnxlut
from tests.support import assert_replaced, normal, op_types, parse, run, sqnr, untyped

B, H, S, T, D = 2, 4, 20, 28, 16
FLOATS = {"quarter": 0.25, "zero": 0, "one": 1, "low": -1e9, "lowest": np.finfo("f").min, "four": 4}
CONSTANTS = {name: np.float32(value) for name, value in FLOATS.items()}
SIZES = {"B": B, "H": H, "S": S, "T": T, "D": D, "G": 2}
# Each letter of an equation, as the size that it stands for.
LETTERS = dict(zip("abcdehqkgijn", "BSHDTHSTGSTH", strict=True))


def check(model, *feeds, action="fused", least=30):
    result = assert_replaced(model, *feeds, backend="fused", least=least)
    (site,) = result.report.sites
    assert site.action == action, site.reason
    if action == "fused":
        assert not {"MatMul", "FusedMatMul", "Einsum", "LutSoftmax"} & set(op_types(result.model))
    return result


def model_of(text, feed, ranks=True, **weights):
    return untyped(text, feed, weights=CONSTANTS | weights, domains=["com.microsoft"], ranks=ranks)


def einsum_case(scores, mixing, order="q, k", sizes=None):
    letters = {letter: SIZES[size] for letter, size in LETTERS.items()} | (sizes or {})
    first, second = scores.split("->")[0].replace("...", "a").split(",")
    terms = dict(zip(order.split(", "), (first, second), strict=True))
    pair = mixing.split("->")[0].replace("...", "a").split(",")
    weights_first = pair[0] == scores.split("->")[1].replace("...", "a") or sizes is not None
    terms["v"] = pair[weights_first]
    feed = {name: normal(*map(letters.get, term), seed=ord(name)) for name, term in terms.items()}
    text = f"""p = Einsum<equation = "{scores}">({order})  s = Mul(p, quarter)  w = Softmax(s)
        y = Einsum<equation = "{mixing}">({"w, v" if weights_first else "v, w"})"""
    return model_of(text, feed), feed


EINSUMS = {
    "Keras": ("aecd,abcd->acbe", "acbe,aecd->abcd", "k, q"),
    "XLNet": ("iand,jand->anij", "anij,jand->iand"),
    "Flax": ("...qhd,...khd->...hqk", "...hqk,...khd->...qhd"),
    "values first": ("ahqd,ahkd->ahqk", "ahkd,ahqk->ahdq"),
    "grouped heads": ("aqhgd,akhd->ahgqk", "ahgqk,akhd->aqhgd"),
    "one head of keys": ("ahqd,akd->ahqk", "ahqk,akd->ahqd"),
}


@pytest.mark.parametrize("name", EINSUMS)
def test_einsum(name):
    model, feed = einsum_case(*EINSUMS[name])
    result = check(model, feed)
    assert "Transpose" not in op_types(result.model)
    assert onnxlut.verify(model, result.model, feed, threads=1).sites[0].sqnr_db > 30


@pytest.mark.parametrize(
    "case",
    [
        ("ahqd,ahkd->ahqk", "ahqk,ahkd->aqd"),  # Sums over the heads too.
        ("ahqd,ahkd->aqk", "aqk,akd->aqd"),
        ("ahqd,ahkd->ahqk", "ahkq,ahkd->ahqd", "q, k", {"k": S}),  # Mixes along the queries.
        ("aqhd,akhd->aqhk", "aqhk,akhd->aqhd"),
    ],
    ids=str,
)
def test_an_einsum_that_is_another_product_is_not_fused(case):
    check(*einsum_case(*case), action="op")


HEADS_LAST = {
    name: normal(B, length, H, D, seed=ord(name)) for name, length in zip("qkv", (S, T, T), strict=True)
}
HEADS_FIRST = {name: x.swapaxes(1, 2) for name, x in HEADS_LAST.items()}
LENGTH_FIRST = {name: x.transpose(1, 0, 2, 3) for name, x in HEADS_LAST.items()}


@pytest.mark.parametrize(
    ("first", "second", "feed"),
    [
        ("transB = 1, alpha = 0.25", "alpha = 1.0", HEADS_FIRST),
        ("transA = 1, transB = 1, alpha = 0.2", "alpha = -2.0", HEADS_FIRST | {"q": normal(B, H, D, S)}),
        ("transBatchA = 1, transBatchB = 1, transB = 1, alpha = 0.25", "transBatchB = 1", LENGTH_FIRST),
    ],
)
def test_fused_matmul(first, second, feed):
    text = f"""s = com.microsoft.FusedMatMul<{first}>(q, k)  w = Softmax<axis = 3>(s)
        y = com.microsoft.FusedMatMul<{second}>(w, v)"""
    check(model_of(text, feed), feed)


PLAIN = HEADS_FIRST | {"k": normal(B, H, D, T), "bias": normal(B, 1, S, T)}
PLAIN["keep"] = np.tri(S, T, -3, dtype=bool)


def with_pairs(second_step="step", step=0.125):
    def pair(x, y, first="step", second="step", zero="middle"):
        return (
            f" {x}8 = QuantizeLinear({x}, {first}, {zero})  {y} = DequantizeLinear({x}8, {second}, {zero}) "
        )

    text = "p = MatMul(q, k)" + pair("p", "a", second=second_step)
    text += "by = DequantizeLinear(stored, step, middle)  b = Div(a, by)" + pair("b", "c", "fine", "fine")
    text += "d = Add(c, bias)" + pair("d", "e", "fine", "fine")
    text += "w = Softmax(e)" + pair("w", "u", "unit", "unit", "bottom") + "y = MatMul(u, v)"
    numbers = {"step": step, "fine": 0.05, "unit": 1 / 255, "other": 0.1}
    weights = {name: np.float32(value) for name, value in numbers.items()}
    levels = {"middle": 128, "bottom": 0, "stored": 128 + max(round(4 / step), 1)}
    return model_of(text, PLAIN, **weights, **{name: np.uint8(level) for name, level in levels.items()})


def test_qdq_pairs_are_dropped():
    result = check(with_pairs(), PLAIN, least=28)
    assert op_types(result.model) == ["LutAttention"]
    assert any("QDQ pairs" in notice for notice in result.report.notices)


def test_a_pair_that_does_more_than_round_finely_stays():
    check(with_pairs(second_step="other"), PLAIN, action="op", least=28)
    model = with_pairs()
    next(t for t in model.graph.initializer if t.name == "fine").raw_data = np.float32(2).tobytes()
    assert "steps of 2" in check(model, PLAIN, action="op", least=28).report.sites[0].reason


SCALED = "p = MatMul(q, k)  s = Mul(p, quarter)  "


@pytest.mark.parametrize(
    ("masks", "action"),
    [
        ("z = Where(keep, s, low)  w = Softmax(z)  c = Cast<to = 9>(keep)  u = Where(c, w, zero)", "fused"),
        ("n = Not(keep)  z = Where(n, lowest, s)  w = Softmax(z)  u = Where(n, zero, w)", "fused"),
        ("z = Where(keep, s, zero)  w = Softmax(z)  u = Where(keep, w, zero)", "op"),
        ("z = Where(keep, s, low)  w = Softmax(z)  u = Where(keep, w, one)", "op"),
        ("z = Where(keep, s, low)  w = Softmax(z)  u = Where(keep, zero, w)", "op"),
        ("z = Where(keep, s, low)  w = Softmax(z)  c = Less(bias, one)  u = Where(c, w, zero)", "op"),
        ("w = Softmax(s)  u = Where(keep, w, zero)", "op"),
    ],
)
def test_weights_zeroed_where_they_were_masked(masks, action):
    check(model_of(f"{SCALED}{masks}  y = MatMul(u, v)", PLAIN), PLAIN, action=action)


@pytest.mark.parametrize("op", ["Mul", "Div"])
@pytest.mark.parametrize("shape", [(H, 1, 1), (B, 1, S, 1), ()])
def test_a_scale_for_each_head_as_in_swin_v2(shape, op):
    factor = np.asarray(0.2 + abs(normal(*shape)) / 10, np.float32)
    feed = PLAIN | {"q": HEADS_LAST["q"], "by": np.asarray(factor if op == "Mul" else 1 / factor)}
    text = f"""t = Transpose<perm = [0, 2, 1, 3]>(q)  p = MatMul(t, k)  a = Add(p, bias)  s = {op}(a, by)
        w = Softmax(s)  y = MatMul(w, v)"""
    check(model_of(text, feed, "static"), feed)


def joined_heads(body):
    """Batch and length are dynamic, and every shape is computed, as torch exports BLOOM and DeBERTa."""
    ints = {
        "i0": [0],
        "i1": [1],
        "i2": [2],
        "heads": [H],
        "size": [D],
        "rest": [-1],
        "back": [-2],
        "end": [9],
    }
    text = f"""g (float[b, n, {H * D}] x, float[b, 1, n, n] bias,
        float[bh, 1, n] alibi, bool[b, 1, 1, n] keep)
        => (float[bh, n, {D}] y) {{
        shape = Shape(x)  batch = Gather(shape, i0)  length = Gather(shape, i1)  joined = Mul(batch, heads)
        by_head = Concat<axis = 0>(batch, length, heads, size)  h = Reshape(x, by_head)
        t = Transpose<perm = [0, 2, 1, 3]>(h)  flat = Concat<axis = 0>(joined, rest, size)
        q = Reshape(t, flat)
        k = Transpose<perm = [0, 2, 1]>(q)  p = MatMul(q, k)  s = Mul(p, quarter)
        {body}  y = MatMul(u, q) }}"""
    return parse(text, weights=CONSTANTS | {name: np.array(value) for name, value in ints.items()})


def joined_feed(batch, length):
    feed = {"x": normal(batch, length, H * D, scale=0.7), "bias": normal(batch, 1, length, length)}
    return feed | {"alibi": normal(batch * H, 1, length), "keep": normal(batch, 1, 1, length) < 1}


JOINED = {
    "BLOOM": """a = Add(s, alibi)  split = Concat<axis = 0>(batch, heads, length, rest)  r = Reshape(a, split)
        z = Add(r, bias)  w = Softmax(z)
        again = Concat<axis = 0>(joined, length, rest)  u = Reshape(w, again)""",
    "DeBERTa": """a = Add(alibi, s)  n = Shape(a)  rows = Slice(n, back, end)
        split = Concat<axis = 0>(rest, heads, rows)  r = Reshape(a, split)  z = Where(keep, r, lowest)
        w = Softmax(z)  m = Shape(w)  last = Slice(m, back, end)  again = Concat<axis = 0>(rest, last)
        u = Reshape(w, again)""",
}


@pytest.mark.parametrize("name", JOINED)
def test_heads_joined_to_the_batch(name):
    check(joined_heads(JOINED[name]), joined_feed(2, 24), joined_feed(3, 5), joined_feed(1, 70))


def test_a_softmax_over_part_of_a_row_is_not_fused():
    body = """split = Concat<axis = 0>(joined, length, i2, rest)  r = Reshape(s, split)  w = Softmax(r)
        again = Concat<axis = 0>(joined, length, rest)  u = Reshape(w, again)"""
    assert "reshaped" in check(joined_heads(body), joined_feed(2, 24), action="op").report.sites[0].reason


def test_the_shape_of_scores_that_a_mask_widens():
    feed = PLAIN | {name: PLAIN[name][0] for name in "qkv"}
    text = SCALED + "a = Add(s, bias)  w = Softmax(a)  y = MatMul(w, v)  n = Shape(w)"
    model = untyped(text, feed, "y n", weights=CONSTANTS)
    (y, shape), (our_y, our_shape) = run(model, feed), run(check(model).model, feed)
    assert our_shape.tolist() == shape.tolist() == [B, H, S, T]
    assert sqnr(y, our_y) > 30
