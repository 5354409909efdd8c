"""Inputs at the edges, against ONNX Runtime: empty tensors, scalars, constant rows, pools and floors."""

import random

import numpy as np
import pytest
from onnxruntime.capi.onnxruntime_pybind11_state import Fail, InvalidArgument, RuntimeException

import onnxlut
from tests.no_divider import assert_divider_free, assert_left, model_of
from tests.support import normal, parse, rewritten, run, session

REFUSALS = (Fail, InvalidArgument, RuntimeException)


def assert_same_wherever_it_runs(model, inputs):
    """On each input that the original takes, of which there must be one."""
    result = rewritten(model, no_divider=True, check=True)
    assert not result.report.hard_ops
    before, after, taken = session(model), session(result.model), 0
    for x in inputs:
        try:
            expected = before.run(None, {"x": x})
        except REFUSALS:
            continue
        taken += 1
        for wanted, found in zip(expected, after.run(None, {"x": x}), strict=True):
            np.testing.assert_allclose(found, wanted, 1e-4, 1e-5, strict=True, err_msg=str(x.shape))
    assert taken


NUMBERS = {"g": normal(4), "v": abs(normal(4)), "s": np.float32([0.5]), "z": np.uint8([9]), "k": 0.3}


@pytest.mark.parametrize(
    ("node", "opset"),
    [
        ("BatchNormalization(x, g, g, g, v)", 9),
        ("BatchNormalization(x, g, g, g, v)", 15),
        ("InstanceNormalization(x, g, g)", 13),
        ("GroupNormalization<num_groups = 2>(x, g, g)", 21),
        ("LayerNormalization(x, g, g)", 17),
        ("LayerNormalization<axis = 1>(x, g)", 17),
        ("RMSNormalization(x, g)", 23),
        ("LpNormalization<axis = 1>(x)", 17),
        ("LpNormalization<p = 1>(x)", 17),
        ("MeanVarianceNormalization(x)", 13),
        ("ReduceMean<axes = [2]>(x)", 13),
        ("ReduceMean<axes = [0], keepdims = 0>(x)", 11),
        ("ReduceMean<keepdims = 0>(x)", 18),
        ("ReduceL2<axes = [2, -1], keepdims = 0>(x)", 13),
        ("ReduceLogSumExp<axes = [2]>(x)", 13),
        ("LogSoftmax<axis = 2>(x)", 11),
        ("LogSoftmax(x)", 13),
        ("GlobalAveragePool(x)", 17),
        ("AveragePool<kernel_shape = [2, 2]>(x)", 11),
        ("Sigmoid(x)", 11),
        ("QuantizeLinear(x, v)", 13),
    ],
)
def test_empty_batches_and_axes(node, opset):
    shapes = [(2, 4, 3, 4), (0, 4, 3, 4), (2, 4, 0, 4), (0, 4, 0, 4), (2, 4, 3, 0), (1, 4, 1, 4)]
    model = model_of(f"y = {node}", {"x": normal(*shapes[0])}, opset=opset, **NUMBERS)
    assert_same_wherever_it_runs(model, [normal(*shape) for shape in shapes])


@pytest.mark.parametrize(
    "x", [np.zeros((0, 3), np.float32), np.array(-3, np.float32)], ids=["empty", "scalar"]
)
def test_a_dynamic_quantizer_with_no_range(x):
    model = model_of("y, s, z = DynamicQuantizeLinear(x)", {"x": x}, "y s z")
    assert_divider_free(model, {"x": x})


@pytest.mark.parametrize("ranks", [True, False])
@pytest.mark.parametrize(
    "text",
    [
        "y = QuantizeLinear(x, s, z)",
        "q = QuantizeLinear(x, k) y = com.microsoft.QLinearSigmoid(q, s, z, s, z)",
        "y = Div(x, s)",
        "y = Pow(x, s)",
        "y = Exp(x)",
        "y = ReduceMean(x)",
        "y = ReduceL2<keepdims = 0>(x)",
    ],
)
def test_a_scalar_is_widened_only_where_the_original_widens_it(text, ranks):
    feed = {"x": np.array(3, np.float32)}
    assert_divider_free(model_of(text, feed, ranks=ranks, **NUMBERS), feed)


def test_a_slope_of_shape_one_widens_a_scalar():
    """As the standard says. ONNX Runtime's own fusion of these nodes does not."""
    feed = {"x": np.array(3, np.float32)}
    model = model_of("m = Mul(x, s) t = Sigmoid(m) y = Mul(x, t)", feed, **NUMBERS)
    found = run(onnxlut.rewrite(model, no_divider=True, check=False).model, feed)[0]
    np.testing.assert_allclose(found, np.float32([3 / (1 + np.exp(-1.5))]), 1e-5, strict=True)


@pytest.mark.parametrize("width", [7, 768])
@pytest.mark.parametrize(
    ("text", "opset"),
    [
        ("y = LayerNormalization<epsilon = 1e-12>(x, g, b)", 17),
        ("y = com.microsoft.SkipLayerNormalization(x, x, g, b)", 17),
        ("y = GroupNormalization<num_groups = 1, epsilon = 1e-12>(x, g, b)", 21),
    ],
)
def test_a_constant_row_gives_the_bias(text, opset, width):
    feed, bias = {"x": np.ones((40, width), np.float32) * normal(40, 1, scale=30)}, normal(width, seed=1)
    model = model_of(text, feed, opset=opset, g=normal(width), b=bias)
    assert (run(rewritten(model, no_divider=True).model, feed)[0] == bias).all()


@pytest.mark.parametrize("seed", range(40))
def test_random_pools(seed):
    """Windows may pass the input, strides the window, and a dilated window may hold only padding."""
    rng = random.Random(seed)
    window, opset = [rng.randint(1, 4) for _ in range(rng.randint(1, 2))], rng.choice([11, 19, 22])
    settings = f"kernel_shape = {window}, strides = {[rng.randint(1, 5) for _ in window]}"
    settings += f", count_include_pad = {rng.randint(0, 1)}"
    if automatic := rng.choice(["", "", "", "SAME_UPPER", "SAME_LOWER", "VALID"]):
        settings += f', auto_pad = "{automatic}"'
    else:
        settings += (
            f", pads = {[rng.randrange(size) for size in window * 2]}, ceil_mode = {rng.randint(0, 1)}"
        )
        settings += f", dilations = {[rng.randint(1, 3) for _ in window]}" * (opset > 11)
    inputs = [normal(min(n, 1), 2, *(rng.randint(1, 10) for _ in window)) for n in range(15)]
    assert_same_wherever_it_runs(
        model_of(f"y = AveragePool<{settings}>(x)", {"x": inputs[0]}, opset=opset), inputs
    )


@pytest.mark.parametrize("step", ["Floor", "Ceil", "Cast<to = 7>"])
@pytest.mark.parametrize(("base", "count"), [(2, 120), (4, 60), (10, 32), (3, 12)])
def test_a_step_after_a_logarithm(base, count, step):
    """In whole vectors of four, since ONNX Runtime rounds the last few values of a tensor another way."""
    feed = {"x": np.float32(float(base) ** np.arange(count))}
    model = model_of(f"l = Log(x) q = Div(l, c) y = {step}(q)", feed, c=np.float32(np.log(base)))
    assert_divider_free(model, feed, rtol=0, atol=0)


POSITIVE = {"x": abs(normal(1, 1, 4, 4)) + 0.1}
BRANCHES = """t = If(yes) <then_branch = a () => (float[1, 1, 4, 4] m) {{ m = {} }},
    else_branch = b () => (float[1, 1, 4, 4] n) {{ n = Neg(x) }}>"""
CONSUMERS = {
    "Resize": 'p = Pow(x, e) t = Resize<mode = "linear">(p, , by)',
    "CastLike": "p = Pow(x, e) t = CastLike(p, x)",
    "Microsoft": "p = Pow(x, e) t = com.microsoft.ExpandDims(p, axis)",
    "branch": BRANCHES.format("Pow(x, e)"),
    "captured": "p = Pow(x, e)" + BRANCHES.format("Abs(p)"),
    "function": "p = Pow(x, e) t = local.Negate(p)",
}


@pytest.mark.parametrize("text", CONSUMERS.values(), ids=CONSUMERS)
def test_a_power_is_left_only_if_a_floor_follows(text):
    def model(last):
        rank = "a, b, c, d" + ", f" * ("ExpandDims" in text)
        graph = f"g (float[1, 1, 4, 4] x, bool yes) => (float[{rank}] y) {{ {text} y = {last}(t) }}"
        function = '<domain: "local", opset_import: ["": 17]> Negate (a) => (b) { b = Neg(a) }'
        weights = {"e": np.float32(0.3), "by": np.float32([1, 1, 2, 2]), "axis": np.int32(0)}
        return parse(graph + function, weights=weights, domains=["com.microsoft", "local"])

    feed, result = POSITIVE | {"yes": np.array(True)}, rewritten(model("Abs"), no_divider=True)
    assert not result.report.hard_ops
    np.testing.assert_allclose(run(result.model, feed)[0], run(model("Abs"), feed)[0], 2e-5)
    assert_left(model("Floor"), "in Floor")


@pytest.mark.parametrize(
    "text",
    ["p = Pow(x, e) y = CastLike(p, whole)", "p = Pow(by, x) y = Resize(x, , p)"],
    ids=["cast", "scales"],
)
def test_a_power_before_a_hidden_floor_is_left(text):
    feed = {"x": np.float32([2])}
    assert_left(
        model_of(text, feed, e=0.3, by=np.float32([3]), whole=[1]), "a floor or a comparison reads it"
    )


@pytest.mark.parametrize(
    ("operands", "constant"),
    [("x, c", -1), ("x, c", -0.5), ("x, c", 20), ("x, c", [2, 2]), ("c, x", 2), ("c, x", 0.25)],
)
def test_powers_that_can_be_exact_before_a_floor(operands, constant):
    feed = {"x": np.float32([[1], [2], [4], [16], [64], [0.5], [-8 if operands == "c, x" else 0.25]])}
    model = model_of(f"p = Pow({operands}) m = Mul(p, s) y = Floor(m)", feed, c=np.float32(constant), s=64.0)
    assert_divider_free(model, feed, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
@pytest.mark.parametrize("exponent", [0, [2], [[[3]]], 2.0, [0, 5, 8], 19], ids=str)
def test_powers_of_integers(exponent, dtype):
    feed = {"x": np.arange(-3, 4, dtype=dtype)[:, None]}
    assert_divider_free(model_of("y = Pow(x, e)", feed, e=exponent), feed, rtol=0, atol=0)


@pytest.mark.parametrize(("name", "words"), [("x", "no small constant"), ("e", "not a whole number from 0")])
def test_a_power_of_an_integer_is_left_for_a_true_reason(name, words):
    assert_left(model_of(f"y = Pow(x, {name})", {"x": np.arange(1, 4)}, e=[-1]), words)
