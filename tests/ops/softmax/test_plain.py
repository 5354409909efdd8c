"""The Softmax op, at every opset, on every axis, in every type and scope."""

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.runtime.sessions import newest_opset
from tests.support import DIVIDING, assert_replaced, normal, op_types, parse, rewritten, run, untyped

both = pytest.mark.parametrize("backend", ["graph", "op"])
X = normal(2, 3, 4, 5, scale=2)


@both
@pytest.mark.parametrize("opset", range(7, newest_opset() + 1))
def test_every_opset_with_its_default_axis(opset, backend):
    result = assert_replaced(untyped("y = Softmax(x)", {"x": X}, opset=opset), {"x": X}, backend=backend)
    raised = backend == "graph" and opset < 9
    assert result.model.opset_import[0].version == (9 if raised else opset)
    assert any("Raised the opset" in notice for notice in result.report.notices) == raised
    assert not DIVIDING & set(op_types(result.model))


@both
@pytest.mark.parametrize("opset", [9, 11, 13, 18])
@pytest.mark.parametrize("ranks", [True, False, "static"])
@pytest.mark.parametrize("axis", [0, 1, 2, 3, -1, -2, -4])
def test_every_axis(axis, ranks, opset, backend):
    model = untyped(f"y = Softmax<axis = {axis}>(x)", {"x": X}, opset=opset, ranks=ranks)
    (actual,) = run(assert_replaced(model, {"x": X}, backend=backend).model, {"x": X})
    rows = X.reshape(*X.shape[:axis], -1) if opset < 13 else X
    assert np.array_equal(actual.ravel(), onnxlut.softmax(rows, axis=-1 if opset < 13 else axis).ravel())


@both
@pytest.mark.parametrize("opset", [8, 11, 17])
@pytest.mark.parametrize("dtype", [np.float16, np.float64])
def test_other_types(dtype, opset, backend):
    x = normal(4, 40, scale=2).astype(dtype)
    x[0, :20] = x[1] = np.finfo(dtype).min
    result = assert_replaced(untyped("y = Softmax(x)", {"x": x}, opset=opset), {"x": x}, backend=backend)
    x[2] = -np.inf
    assert np.array_equal(run(result.model, {"x": x})[0], onnxlut.softmax(x))


@both
def test_bfloat16(backend):
    """ONNX Runtime has no bfloat16 Softmax, so the original runs in float32 between the same casts."""
    casts = "a = Cast<to = 16>(x)  {}  y = Cast<to = 1>(b)"
    model = untyped(casts.format("b = Softmax(a)"), {"x": X})
    stand_in = untyped(casts.format("c = Cast<to = 1>(a)  d = Softmax(c)  b = Cast<to = 16>(d)"), {"x": X})
    result = rewritten(model, backend=backend)
    assert result.report.sites[0].type == "bfloat16"
    np.testing.assert_allclose(run(result.model, {"x": X})[0], run(stand_in, {"x": X})[0], 0.05, 1e-3)


NESTED = """g (float[n, m] x, bool c) => (float[n, m] y, float[n, m] z) {
    y = If(c) <
        then_branch = yes () => (float[n, m] r) { [same] r = Softmax<axis = -1>(x) },
        else_branch = no () => (float[n, m] r) {
            twice = Constant<value = int64 {2}>()
            r = Loop(twice, "", x) <
                body = step (int64 i, bool go, float[n, m] v) => (bool more, float[n, m] w) {
                more = Identity(go)
                w = If(go) <
                    then_branch = a () => (float[n, m] u) { s = Add(v, x)  [same] u = Softmax<axis = -1>(s) },
                    else_branch = b () => (float[n, m] u) { u = Identity(v) }>
            }>
        }>
    z = Scan(x) <num_scan_inputs = 1,
        body = row (float[m] line) => (float[m] out) { out = Softmax<axis = 0>(line) }>
}"""


@pytest.mark.parametrize("backend", ["graph", "op", "fused"])
@pytest.mark.parametrize("opset", [11, 17])
def test_if_loop_and_scan(opset, backend):
    feeds = [{"x": normal(4, 30, scale=2), "c": np.array(branch)} for branch in (True, False)]
    result = assert_replaced(parse(NESTED, opset), *feeds, sites=3, backend=backend)
    onnx.checker.check_model(result.model)
    assert [site.name for site in result.report.sites] == ["same", "same#2", "out"]


def test_new_names_avoid_those_in_any_scope():
    first = rewritten(parse("g (float[n] x) => (float[n] y) { [s] y = Softmax(x) }")).model
    names = [*(t.name for t in first.graph.initializer), *(n.output[0] for n in first.graph.node[:-1])]
    model = parse("""g (float[n] x, bool c) => (float[n] y, float[n] z) {
        [s] y = Softmax(x)
        z = If(c) <then_branch = a () => (float[n] r) { r = Neg(x) },
                   else_branch = b () => (float[n] r) { r = Abs(x) }>
    }""")
    model.graph.node[1].attribute[0].g.node.extend(onnx.helper.make_node("Neg", ["x"], [n]) for n in names)
    onnx.checker.check_model(assert_replaced(model, {"x": normal(9), "c": np.array(True)}).model)


FUNCTIONS = """g (float[a, b] x, double[a, b] d)
    => (float[a, b] rows, float[a, b] columns, double[a, b] wide, float[a, b] again) {
    rows = local.Outer<along = 1>(x)
    columns = local.Outer<along = 0>(x)
    wide = local.Inner(d)
    again = local.Outer<along = 1>(x)
}
<domain: "local", opset_import: ["": 17, "local": 1]>
Outer <along> (p) => (q) { r = Neg(p)  q = local.Inner<axis: int = @along>(r) }
<domain: "local", opset_import: ["": 17]>
Inner <axis: int = -1> (p) => (q) { q = Softmax<axis: int = @axis>(p) }
"""


@both
def test_functions_called_with_different_axes_and_types(backend):
    x = normal(6, 20, scale=2)
    feed = {"x": x, "d": x.astype(np.float64)}
    result = assert_replaced(parse(FUNCTIONS, domains=["local"]), feed, sites=3, backend=backend)
    assert {"Outer", "Inner"} < {function.name for function in result.model.functions}
    onnx.checker.check_model(result.model)


@both
def test_a_function_whose_calls_agree_stays_one(backend):
    text = """g (float[a, b] x) => (float[a, b] y) { h = local.F(x)  k = Add(h, x)  y = local.F(k) }
        <domain: "local", opset_import: ["": 17]> F (p) => (q) { q = Softmax(p) }"""
    result = assert_replaced(parse(text, domains=["local"]), {"x": normal(3, 9)}, backend=backend)
    assert [function.name for function in result.model.functions] == ["F"]


def test_type_is_found_past_an_unknown_op():
    text = "g (float16[n] x, float[n] f) => (float16[n] y) { h = theirs.Op(x)  y = Softmax(h) }"
    report = onnxlut.rewrite(parse(text, domains=["theirs"])).report
    assert (report.sites[0].type, report.sites_replaced, report.checked) == ("float16", 1, False)
    assert "does not load in ONNX Runtime" in report.notices[-1]


def test_rows_over_the_limit_are_left():
    model = parse("g (float[1, 21, 512, 512] x) => (float[1, 21, 512, 512] y) { y = Softmax(x) }", 11)
    assert "over the limit of 1,048,576" in rewritten(model).report.sites[0].reason


OLD_OPS = {
    "Slice<starts = [1], ends = [4], axes = [3]>(x)": 8,
    "Clip<max = 0.5>(x)": 8,
    "Pad<pads = [0, 0, 1, 0, 0, 0, 0, 2], value = 1.5>(x)": 9,
    'Upsample<scales = [1.0, 1.0, 2.0, 3.0], mode = "linear">(x)': 7,
    "Upsample<scales = [1.0, 1.0, 1.5, 3.0]>(x)": 8,
    "Resize(x, smaller)": 10,
    "BatchNormalization<spatial = 1>(x, three, three, three, three)": 7,
    "Dropout<ratio = 0.5>(x)": 7,
}


@pytest.mark.parametrize(("node", "opset"), OLD_OPS.items())
def test_raising_the_opset_keeps_what_old_ops_compute(node, opset):
    weights = {"smaller": np.float32([1, 1, 0.6, 0.7]), "three": np.ones(3, "f"), "w": normal(5, 8)}
    text = f"old = {node}  top, places = TopK{'(x, k)' if opset == 10 else '<k = 2>(x)'}"
    weights["k"] = np.array([2])
    model = untyped(text + "  h = MatMul(x, w)  y = Softmax(h)", {"x": X}, "old top y", opset, weights)
    result = rewritten(model, quantize=True)
    assert result.model.opset_import[0].version == 11
    before, after = run(model, {"x": X}), run(result.model, {"x": X})
    assert all(np.array_equal(a, b) for a, b in zip(before[:2], after[:2], strict=True))
