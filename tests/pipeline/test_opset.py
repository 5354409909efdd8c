"""Raising the opset keeps what each node computes under ONNX Runtime, or is refused."""

import numpy as np
import onnx
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from onnxruntime.capi import _pybind_state as ort_registry

import onnxlut
from onnxlut.analysis.facts import Facts
from onnxlut.model.scope import Scopes
from onnxlut.pipeline import opset as raising
from onnxlut.pipeline.opset import raise_opset
from tests.support import assert_refused, cli, normal, parse, run, untyped

X = normal(2, 3, 10, 7, scale=2)
WEIGHTS = {
    "mixed": np.float32([1, 1, 0.6, 1.7]),
    "three": np.float32([1, 2, 3]),
    "kernel": normal(3, 3, 2, 3),
    **{"starts": np.array([1, -5]), "ends": np.array([9, -1]), "axes": np.array([2, 3])},
    **{"places": np.array([[[[1, 0]]]]), "updates": np.float32([[[[8, 9]]]])},
    **{"hot": np.array([2, 0, 7]), "depth": np.array([4]), "off_on": np.float32([0, 1])},
}
# Each at the oldest opset that has it in this form.
NODES = {
    "Affine<alpha = 2.5, beta = -1.0>(x)": 7,
    "Affine(x)": 9,
    "Scale<scale = 0.3>(x)": 7,
    "ImageScaler<scale = 0.5, bias = [1.0, 2.0, 3.0]>(x)": 7,
    "ScaledTanh<alpha = 1.7, beta = 0.6>(x)": 7,
    "ParametricSoftplus<alpha = 0.2, beta = 50.0>(x)": 8,
    "Crop<border = [1, 2, 0, 3]>(x)": 7,
    "Crop<border = [1, 2, 0, 0], scale = [4, 5]>(x)": 9,
    "DynamicSlice(x, starts, ends, axes)": 9,
    "DynamicSlice(x, starts, ends)": 7,
    "ThresholdedRelu<alpha = 0.5>(x)": 7,
    "MeanVarianceNormalization(x)": 7,
    "MeanVarianceNormalization<across_channels = 1, normalize_variance = 1>(x)": 8,
    "LayerNormalization<axis = 0>(three, three)": 9,
    "Upsample<scales = [1.0, 1.0, 1.3, 2.5]>(x)": 7,
    'Upsample<scales = [1.0, 1.0, 1.3, 2.5], mode = "linear">(x)': 7,
    "Resize(x, mixed)": 10,
    'Resize<mode = "linear">(x, mixed)': 10,
    "Clip(x)": 7,
    "Clip<min = -0.1>(x)": 7,
    'Pad<pads = [0, 0, 1, 0, 0, 0, 0, 2], mode = "reflect">(x)': 7,
    "Pad<pads = [0, 0, -1, 0, 0, 0, 0, 2]>(x)": 7,
    "Slice<starts = [1, -2], ends = [9, 9]>(x)": 7,
    "Scatter<axis = 3>(x, places, updates)": 9,
    "OneHot(hot, depth, off_on)": 9,
    "BatchNormalization<epsilon = 0.1>(x, three, three, three, three)": 7,
    'Conv<auto_pad = "SAME_LOWER", strides = [2, 2]>(x, kernel)': 7,
    'ConvTranspose<auto_pad = "SAME_UPPER", strides = [2, 2]>(x, kernel)': 7,
    "ConvTranspose<output_shape = [19, 14], strides = [2, 2]>(x, kernel)": 7,
    'AveragePool<auto_pad = "SAME_UPPER", kernel_shape = [2, 3], strides = [3, 2]>(x)': 7,
    "MaxPool<kernel_shape = [2, 3], pads = [1, 1, 0, 0]>(x)": 7,
    "LpPool<kernel_shape = [2, 3]>(x)": 7,
    "Hardmax(x)": 7,
    "LogSoftmax(x)": 7,
}


def raised(model, target=11):
    copy = onnx.ModelProto.FromString(model.SerializeToString())
    raise_opset(Facts(Scopes(copy)), target)
    assert copy.opset_import[0].version == target
    return copy


def assert_same(model, feed, target=11):
    for expected, actual in zip(run(model, feed), run(raised(model, target), feed), strict=True):
        assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
        np.testing.assert_allclose(actual, expected, 1e-6, 1e-6)


@pytest.mark.parametrize("node", NODES)
def test_each_op_computes_what_it_did(node):
    weights = {name: value for name, value in WEIGHTS.items() if name in node}
    model = untyped(f"y = {node}", {"x": X}, opset=NODES[node], weights=weights)
    for target in range(max(NODES[node] + 1, 9), 12):
        assert_same(model, {"x": X}, target)


def test_half_precision_bounds_and_infinities():
    x = np.float16([-np.inf, -6e4, 0.1, 0.3, np.inf])
    model = untyped("y = Clip<min = -1e9, max = 0.2>(x)  z = Clip<min = 0.2>(x)", {"x": x}, "y z", opset=9)
    assert_same(model, {"x": x})


@settings(max_examples=40)
@given(st.lists(st.integers(15, 300), min_size=2, max_size=2), st.sampled_from(["nearest", "linear"]))
@example([60, 105], "nearest")
@example([109, 50], "nearest")
@example([200, 200], "nearest")
def test_resize_by_scales_that_come_at_run_time(percent, mode):
    feed = {"x": X, "by": np.float32([100, 100, *percent]) / 100}
    assert_same(untyped(f'y = Resize<mode = "{mode}">(x, by)', feed, opset=10), feed)
    feed["by"] = np.maximum(feed["by"], 1)
    assert_same(untyped(f'y = Upsample<mode = "{mode}">(x, by)', feed, opset=9), feed)


def test_in_subgraphs_and_functions():
    text = """g (float[n, m] x, bool c) => (float[n, m] y) {
        y = If(c) <then_branch = a () => (float[n, m] p) { p = Affine<alpha = 3.0>(x) },
                   else_branch = b () => (float[n, m] q) { q = local.F(x) }> }
        <domain: "local", opset_import: ["": 9]> F (i) => (o) { o = Clip<min = 0.5>(i) }"""
    for branch in (True, False):
        assert_same(parse(text, 9, domains=["local"]), {"x": normal(3, 4), "c": np.array(branch)})


SCAN = """y = Scan("", x) <num_scan_inputs = 1, body = b (float[7] i) => (float[7] o) { o = Neg(i) }> }"""
REFUSED = {
    "Scan": SCAN,
    "BatchNormalization": "y = BatchNormalization<spatial = 0>(x, x, x, x, x) }",
    "Dropout": "h, y = Dropout(x) }",
    "GivenTensorFill": "y = GivenTensorFill<shape = [1], values = [1.0]>() }",
    "MeanVarianceNormalization": "y = MeanVarianceNormalization<normalize_variance = 0>(x) }",
    "Crop": "y = Crop<border = [1]>(x) }",
    "ScaledTanh": "y = ScaledTanh(x) }",
    "Clip": """y = local.F<low = 0.5>(x) }
        <domain: "local", opset_import: ["": 8]> F <low> (i) => (o) { o = Clip<min: float = @low>(i) }""",
}


@pytest.mark.parametrize("op_type", REFUSED)
def test_the_rest_is_refused_by_name_with_a_way_that_works(op_type, tmp_path):
    text = "g (float[1, 3, 7] x) => (float[1, 3, 7] y, float[1, 3, 7] z) { m = MatMul(x, w)  z = Softmax(m) "
    model = parse(text + REFUSED[op_type], 8, {"w": normal(7, 7)}, domains=["local"])
    onnx.save(model, path := tmp_path / "old.onnx")
    assert_refused(cli("rewrite", path), f"past {op_type} '", "--backend op --no-quantize")
    assert list(tmp_path.iterdir()) == [path]
    report = onnxlut.rewrite(model, backend="op", quantize=False).report
    assert report.sites_replaced == 1


def test_no_op_that_onnx_runtime_knows_has_been_overlooked():
    """Between opsets 7 and 11, one that is dropped or loses or moves an operand must have a step."""
    schemas = {(s.name, s.since_version): s for s in ort_registry.get_all_operator_schema() if not s.domain}
    broken = set()
    for (name, version), new in schemas.items():
        earlier = [v for n, v in schemas if n == name and v < version]
        if 7 < version <= 11 and earlier:
            old = schemas[name, max(earlier)]
            lost = old.attributes.keys() - new.attributes.keys()
            if new.deprecated or lost or new.min_input > old.min_input or len(new.inputs) < len(old.inputs):
                broken.add((version, name))
    assert len(broken) > 15
    assert broken <= raising._STEPS.keys()
