"""The graph back end gives the NumPy model's bits, with only the ops that it may use."""

import json
from functools import cache

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import onnxlut
from onnxlut.arithmetic.softmax import make_method
from onnxlut.arithmetic.softmax.numpy_primitives import NumpyPrimitives
from tests.score_rows import SETTINGS, score_rows, setting_id
from tests.support import language_model, op_types, parse, rewritten, session

PORTABLE = {
    *("ReduceMax", "Sub", "Add", "Mul", "Min", "Clip", "Floor", "Less", "Where", "GreaterOrEqual", "Cast"),
    *("Gather", "GatherElements", "ReduceSum", "Shape", "Reshape", "Flatten", "Expand", "Unsqueeze"),
}
every_setting = pytest.mark.parametrize("setting", SETTINGS, ids=setting_id)


def graph_model(opset=17, shape="[a, b]", **options):
    model = parse(f"g (float{shape} x) => (float{shape} y) {{ y = Softmax<axis = -1>(x) }}", opset)
    return rewritten(model, **options).model


@cache
def _session(key):
    return session(graph_model(**json.loads(key)))


def assert_same_bits(x, setting, **options):
    (actual,) = _session(json.dumps(setting | options)).run(None, {"x": x})
    expected = onnxlut.softmax(x, **setting)
    assert (actual.shape, actual.tobytes()) == (expected.shape, expected.tobytes())


@every_setting
@settings(max_examples=25)
@given(rows=score_rows(), opset=st.sampled_from([9, 11, 13, 18]), carry=st.sampled_from(["int", "float"]))
def test_same_bits(setting, rows, opset, carry):
    rows[7, ::3], rows[8, -1] = np.nan, np.inf
    fits_float = rows.shape[1] <= 250 or setting["bits"] < 16
    assert_same_bits(rows, setting, opset=opset, carry=carry if fits_float else "int")


@every_setting
def test_every_small_sum_and_the_longest_rows(setting):
    """Row `n` has `n` equal scores and a ramp, so the sums cross every boundary of the tables."""
    counts = np.arange(1, 600)[:, None]
    rows = np.where(np.arange(600) < counts, 0, -np.inf).astype(np.float32).repeat(4, 0)
    rows[:, -1] = -np.random.default_rng(0).random(len(rows)) * 2
    assert_same_bits(rows, setting)
    longest = np.zeros((2, 2**20), np.float32)
    longest[1, :7] = -np.inf
    assert_same_bits(longest, setting)


@pytest.mark.parametrize(("bits", "equal", "last", "power"), [(8, 65_793, -6, 27), (16, 16_384, -0.693, 30)])
def test_sums_that_float32_would_round_up(bits, equal, last, power):
    """Just under a power of two, a float estimate of the sum picks the wrong reciprocal."""
    rows = np.float32([[*[0] * equal, last]])
    sums = make_method("exp2", bits).exponentials(NumpyPrimitives(), rows).sum(1, dtype=np.int64)
    assert ((sums < 2**power) & (sums.astype(np.float32) == 2**power)).any()
    assert_same_bits(rows, {"bits": bits})


@pytest.mark.parametrize("method", ["exp2", "rexp", "lut2d"])
@pytest.mark.parametrize("opset", [9, 11, 13, 17])
@pytest.mark.parametrize("shape", [(0, 2, 5), (2, 0, 5), (2, 3, 0), (1, 0, 0), (0, 0, 0)])
def test_empty_tensors(method, opset, shape):
    assert_same_bits(np.zeros(shape, np.float32), {"method": method}, opset=opset, shape="[a, b, c]")


@every_setting
def test_only_portable_ops_on_integers(setting):
    model = graph_model(**setting)
    onnx.checker.check_model(model, full_check=True)
    assert set(op_types(model)) <= PORTABLE
    assert [(entry.domain, entry.version) for entry in model.opset_import] == [("", 17)]
    graph = onnx.shape_inference.infer_shapes(model).graph
    types = {info.name: info.type.tensor_type.elem_type for info in graph.value_info}
    row_sum = next(n for n in graph.node if n.op_type == "ReduceSum")
    assert types[row_sum.output[0]] in (onnx.TensorProto.INT32, onnx.TensorProto.INT64)
    # Rockchip's compiler has no Clip on integers.
    assert {types[n.output[0]] for n in graph.node if n.op_type == "Clip"} == {onnx.TensorProto.FLOAT}


def test_carrying_in_float_leaves_integers_only_as_indices():
    graph = onnx.shape_inference.infer_shapes(graph_model(carry="float")).graph
    types = {info.name: info.type.tensor_type.elem_type for info in (*graph.value_info, *graph.output)}
    arithmetic = [n for n in graph.node if n.op_type in ("Add", "Sub", "Mul", "ReduceSum", "GatherElements")]
    assert {types[node.output[0]] for node in arithmetic} == {onnx.TensorProto.FLOAT}


def test_sites_share_one_embedded_table():
    one, four = (onnxlut.rewrite(language_model(layers), method="rexp").model for layers in (1, 4))
    # Each weight has its own column sums and scales, which are no tables.
    ours = [
        [t for t in m.graph.initializer if t.name.startswith("onnxlut/") and "_quantized" not in t.name]
        for m in (one, four)
    ]
    assert ours[0] == ours[1]
    (table,) = [onnx.numpy_helper.to_array(t) for t in ours[0] if t.name.endswith("rexp_8_exp")]
    assert (table.ravel()[:256] * 2**12).tolist() == [255, 94, 35, 13, 5, 2, 1] + [0] * 249
