"""In attention the graph back end takes the short way, and agrees with NumPy but for float rounding."""

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.arithmetic.softmax import make_method
from tests.score_rows import LOWEST, SETTINGS, setting_id
from tests.support import (
    BACKENDS,
    DIVIDING,
    assert_replaced,
    normal,
    op_types,
    parse,
    rewritten,
    run,
    sqnr,
    untyped,
)

METHODS = ["exp2", "rexp", "lut2d"]
MIXING = "p = Softmax<axis = -1>(x)  y = MatMul(p, v)"


def mixing_model(opset=17, scores="[a, b, c]", values="[a, c, d]", **options):
    source = parse(f"g (float{scores} x, float{values} v) => (float[?, ?, ?] y) {{ {MIXING} }}", opset)
    return rewritten(source, **{"quantize": True, **options}).model


def passes(model, feed, size):
    """The ops that read or write a tensor of `size` elements, other than the products and Reshapes."""
    model = onnx.ModelProto.FromString(model.SerializeToString())
    names = [node.output[0] for node in model.graph.node]
    del model.graph.output[:]
    model.graph.output.extend(onnx.ValueInfoProto(name=name) for name in names)
    large = {name for name, value in zip(names, run(model, feed), strict=True) if value.size == size}
    touching = [node.op_type for node in model.graph.node if large & {*node.input, *node.output}]
    return [op for op in touching if op not in ("MatMul", "Reshape", "Shape")]


@pytest.mark.parametrize("setting", SETTINGS, ids=setting_id)
def test_every_small_sum_takes_the_right_entry(setting):
    """Row `n` has `n` equal scores and a few lower ones, which lie well between the table's boundaries."""
    rng, step = np.random.default_rng(0), make_method(setting["method"]).step
    x = np.where(np.arange(300) < np.arange(300)[:, None], 0, -np.inf).astype(np.float32).repeat(4, 0)[None]
    x[0, 4:, -3:] = -rng.integers(0, 13 * step, (len(x[0]) - 4, 3)) / step
    if setting["bits"] == 16 and setting["method"] != "exp2":
        x = x[:, : 4 * 60]  # From 2^21 on, float rounding can take a sum over a boundary.
    v = np.eye(300, dtype=np.float32)[None]
    (y,) = run(mixing_model(**setting), {"x": x, "v": v})
    np.testing.assert_allclose(y, onnxlut.softmax(x, **setting), rtol=2e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("length", [1, 2, 5000, 2**20])
@pytest.mark.parametrize("known", [True, False])
def test_flat_rows_of_any_length(method, length, known):
    x, v = np.zeros((1, 2, length), np.float32), np.eye(length, 1, dtype=np.float32)[None]
    model = mixing_model(scores=f"[a, 2, {length if known else 'c'}]", method=method)
    np.testing.assert_allclose(run(model, {"x": x, "v": v})[0], onnxlut.softmax(x, method) @ v, rtol=2e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("opset", [9, 11, 13, 14, 18])
@pytest.mark.parametrize("scores", ["[a, b, c]", "[a, 4, c]", "[a, 4, 6]", "[2, 4, c]"])
def test_empty_tensors(method, opset, scores):
    model, sizes = mixing_model(opset, scores, method=method), scores.strip("[]").split(", ")
    for choice in np.ndindex(2, 2, 2):
        a, b, c = (int(size) if size.isdigit() else 3 * n for size, n in zip(sizes, choice, strict=True))
        x, v = normal(a, b, c), normal(a, c, 5)
        np.testing.assert_allclose(run(model, {"x": x, "v": v})[0], onnxlut.softmax(x, method) @ v, atol=1e-6)


@pytest.mark.parametrize("options", [*({"method": m} for m in METHODS), {"bits": 16}], ids=str)
@pytest.mark.parametrize("carry", ["int", "float"])
def test_special_values(options, carry):
    x = normal(1, 8, 40, scale=4)
    x[0, 0], x[0, 1], x[0, 2, 5:], x[0, 3, 5:] = -np.inf, LOWEST, -np.inf, LOWEST
    x[0, 4, 3], x[0, 5, 1::2], x[0, 6, 7], x[0, 7] = np.inf, np.inf, np.nan, np.nan
    (y,) = run(mixing_model(carry=carry, **options), {"x": x, "v": np.eye(40, dtype=np.float32)[None]})
    np.testing.assert_allclose(y[0, :6], onnxlut.softmax(x, **options)[0, :6], rtol=2e-6)
    assert ((y >= 0) & (y <= 1)).all()


NUMBERS = {
    "lowest": LOWEST,
    "infinite": -np.inf,
    "low": -100,
    "minus": -2,
    "one": 1,
    "zero": 0,
    "root": 4,
    "quarter": 0.25,
}
PRODUCT = "s = MatMul(q, k)  t = Div(s, root)"
HIDDEN = "kept = Cast<to = 1>(keep)  hidden = Sub(one, kept)"
# The ops up to the scores `x`, and whether the step may go into the scale.
CHAINS = {
    "no scale": ("x = MatMul(q, k)", True),
    "scaled Q": ("r = Mul(quarter, q)  x = MatMul(r, k)", True),
    "scaled Q and K": ("r = Mul(q, quarter)  l = Mul(k, root)  x = MatMul(r, l)", True),
    "scaled K and scores": ("l = Mul(k, quarter)  s = MatMul(q, l)  x = Div(s, root)", True),
    "a scaled K that is read twice": (
        "r = Mul(q, root)  l = Mul(k, quarter)  x = MatMul(r, l)  z = Neg(l)",
        True,
    ),
    "a K that is scaled twice": (
        "r = Mul(q, root)  j = Mul(k, quarter)  l = Mul(j, quarter)  x = MatMul(r, l)  z = Neg(j)",
        True,
    ),
    "a K with a negative scale": ("r = Mul(q, quarter)  l = Mul(k, minus)  x = MatMul(r, l)", True),
    "scaled scores": (f"{PRODUCT}  x = Identity(t)", True),
    "integers times the minimum": (f"{PRODUCT} {HIDDEN}  m = Mul(hidden, lowest)  x = Add(t, m)", True),
    "filled where it is not 0": (
        f"{PRODUCT}  c = Cast<to = 9>(bias)  m = Where(c, lowest, bias)  x = Add(m, t)",
        True,
    ),
    "a choice of 0 or -inf": (
        f"{PRODUCT}  c = Cast<to = 9>(keep)  m = Where(c, zero, infinite)  x = Add(t, m)",
        True,
    ),
    "a fill": (f"{PRODUCT}  c = Cast<to = 9>(keep)  x = Where(c, t, lowest)", True),
    "a scale after a bias": ("s = MatMul(q, k)  t = Add(s, bias)  x = Mul(t, quarter)", True),
    "a weak fill": (f"{PRODUCT}  c = Cast<to = 9>(keep)  x = Where(c, t, one)", False),
    "a weak mask": (f"{PRODUCT} {HIDDEN}  m = Mul(hidden, low)  x = Add(t, m)", False),
    "a bias": (f"{PRODUCT}  x = Add(t, bias)", False),
    "a bias with a mask": (
        f"{PRODUCT}  c = Cast<to = 9>(keep)  m = Where(c, bias, lowest)  x = Add(t, m)",
        False,
    ),
    "fractions of the minimum": (f"{PRODUCT}  m = Mul(tiny, lowest)  x = Add(t, m)", False),
    "scores that are read twice": (f"{PRODUCT}  x = Identity(t)  z = Neg(t)", False),
}


def attention(chain, opset=17, ranks=True):
    keep = (np.arange(24) < np.array([24, 9, 0])[:, None]).astype(np.int64)[:, None, None]
    feed = {"q": normal(3, 2, 20, 16), "k": normal(3, 2, 16, 24), "v": normal(3, 2, 24, 8), "keep": keep}
    feed |= {"bias": np.maximum(normal(3, 1, 1, 24), 0), "tiny": normal(3, 1, 1, 24) * np.float32(1e-38)}
    numbers = {name: np.float32(number) for name, number in NUMBERS.items() if name in chain}
    others = " z" * ("z =" in chain)
    (x,) = run(untyped(chain, feed, "x", opset, numbers), feed)
    return untyped(f"{chain}  {MIXING}", feed, f"y{others}", opset, numbers, ranks=ranks), feed, x


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize("method", ["exp2", "lut2d"])
def test_the_step_goes_into_the_scale_only_past_masks_that_it_cannot_change(name, method):
    chain, folds = CHAINS[name]
    source, feed, x = attention(chain)
    model = rewritten(source, method=method, quantize=True).model
    (y, *others), (_, *expected) = run(model, feed), run(source, feed)
    assert sqnr(onnxlut.softmax(x, method) @ feed["v"], y) > 55  # A score on a boundary may move one entry.
    np.testing.assert_array_equal(others, expected)
    ops = passes(model, feed, x.size)
    assert (ops[ops.index("QuantizeLinear") - 1] == "Sub") == folds


@pytest.mark.parametrize("method", ["exp2", "rexp"])
@pytest.mark.parametrize("opset", [11, 14, 18])
@pytest.mark.parametrize("ranks", [True, "static"])
def test_six_passes_and_few_nodes(method, opset, ranks):
    source, feed, x = attention(CHAINS["scaled Q"][0], opset, ranks)
    model = rewritten(source, method=method, quantize=True).model
    six = ["ReduceMax", "Sub", "QuantizeLinear", "Cast", "GatherElements", "ReduceSum"]
    # An old Reshape needs help with a size that may be 0.
    helped = opset < 14 and ranks != "static"
    assert passes(model, feed, x.size) == ([*six[:-1], "Expand", six[-1]] if helped else six)
    assert len(model.graph.node) - len(source.graph.node) <= (20 if method == "exp2" else 22) + 6 * helped
    assert not DIVIDING & set(op_types(model))


@pytest.mark.parametrize("options", [{}, {"quantize": False}, {"no_divider": True}], ids=str)
def test_every_reduction_says_whether_it_keeps_its_axis(options):
    """esp-ppq stops at one that does not."""
    reductions = [node for node in mixing_model(**options).graph.node if node.op_type.startswith("Reduce")]
    assert {"keepdims" in [entry.name for entry in node.attribute] for node in reductions} == {True}


@pytest.mark.parametrize(("name", "on_k"), [("scaled Q and K", []), ("scaled K and scores", ["Mul"])])
def test_the_scale_of_k_joins_that_of_q_but_never_follows_the_product(name, on_k):
    """There it would come too late to keep the product within float16."""
    source, feed, _ = attention(CHAINS[name][0])
    assert passes(rewritten(source, quantize=True).model, feed, feed["k"].size) == on_k


def test_the_scale_of_8_bit_keys_stays_with_them():
    """They are too narrow to rotate, so that their one scale is the last op before the product."""
    feed, weights = {"q": normal(20, 12), "v": normal(400, 8)}, {"k": normal(12, 400), "s": np.float32(0.25)}
    source = untyped(f"r = Mul(q, s)  x = MatMul(r, k)  {MIXING}", feed, weights=weights)
    model = rewritten(source, quantize=True, per_channel=False).model
    assert "MatMulInteger" in op_types(model)
    assert sqnr(run(source, feed)[0], run(model, feed)[0]) > 28


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{"quantize": False}, {"weights_only": True}], ids=str)
def test_a_model_without_integer_products_has_no_byte(method, options):
    model, x, v = mixing_model(method=method, **options), normal(2, 3, 40, scale=4), normal(2, 40, 8)
    assert "QuantizeLinear" not in op_types(model)
    assert sqnr(onnxlut.softmax(x, method) @ v, run(model, {"x": x, "v": v})[0]) > 100


@pytest.mark.parametrize("method", METHODS)
def test_weights_that_are_also_an_output_keep_their_bits(method):
    feed = {"x": np.round(normal(2, 9, 30, scale=3) * 2) / 2, "v": normal(2, 30, 4)}
    _, p = run(rewritten(untyped(MIXING, feed, "y p"), method=method).model, feed)
    assert p.tobytes() == onnxlut.softmax(feed["x"], method).tobytes()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("y = MatMul(p, v)", (30,)),
        ("y = MatMul(p, v)", (5, 1, 30, 4)),
        ("y = MatMul(v, p)", (2, 4, 9)),
        ("t = Transpose<perm = [0, 2, 1]>(p)  y = MatMul(t, v)", (2, 9, 4)),
        ('y = Einsum<equation = "bqk,bkd->bdq">(p, v)', (2, 30, 4)),
    ],
)
def test_products_that_do_not_keep_the_rows(text, values):
    feed = {"x": normal(2, 9, 30), "v": normal(*values)}
    given = {"p": onnxlut.softmax(feed["x"]), "v": feed["v"]}
    (expected,) = run(untyped(text, given), given)
    (y,) = run(rewritten(untyped(f"p = Softmax(x)  {text}", feed)).model, feed)
    assert sqnr(expected, y) > 100


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("read", ["x", "p", "c", "y"])
@pytest.mark.parametrize(
    "softmax", ["p = Softmax(x)", "e = Exp(x)  s = ReduceSum(e, last)  p = Div(e, s)"], ids=["op", "parts"]
)
def test_no_softmax_stays_for_the_sake_of_its_shape(backend, read, softmax):
    feed = {"q": normal(2, 9, 8, scale=0.5), "k": normal(2, 8, 30), "v": normal(2, 30, 4)}
    text = f"x = MatMul(q, k)  {softmax}  c = Identity(p)  y = MatMul(c, v)  z = Shape({read})"
    source = untyped(text, feed, "y z", weights={"last": np.array([-1])})
    assert not DIVIDING & set(op_types(assert_replaced(source, feed, backend=backend).model))


@pytest.mark.parametrize(("keys", "last"), [(16, "MatMul"), (64, "Mul")])
def test_the_factor_multiplies_the_shorter_rows(keys, last):
    model = mixing_model(scores=f"[a, b, {keys}]", values=f"[a, {keys}, 32]")
    x, v = normal(2, 3, keys), normal(2, keys, 32)
    assert op_types(model)[-1] == last
    assert sqnr(onnxlut.softmax(x) @ v, run(model, {"x": x, "v": v})[0]) > 100
