"""The spellings that the graph back end has for the sake of speed and of other runtimes."""

import itertools

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.ops.softmax.graph.probabilities import SHORT_ROW
from tests.support import parse, rewritten, run

LARGEST = np.finfo(np.float32).max
SIGNALLING_NAN = np.uint32(0xFF800001).view(np.float32)
EXTREMES = np.array([np.nan, SIGNALLING_NAN, np.inf, LARGEST, 3e38, 1, 1e-30, -LARGEST, -np.inf], np.float32)


def softmax_model(dims, opset=17, axis=1, **options):
    source = parse(f"g (float{dims} x) => (float{dims} y) {{ y = Softmax<axis = {axis}>(x) }}", opset)
    return rewritten(source, **options).model


@pytest.mark.parametrize("method", ["exp2", "rexp", "lut2d"])
@pytest.mark.parametrize(("opset", "axis"), [(11, 1), (12, 1), (17, 1), (17, 0)])
@pytest.mark.parametrize("repeats", [1, 13])
def test_every_mix_of_extremes_keeps_the_bits(method, opset, axis, repeats):
    x = np.repeat(EXTREMES[np.array(list(itertools.product(range(EXTREMES.size), repeat=3)))], repeats, 1)
    x = x if axis else np.ascontiguousarray(x.T)
    (y,) = run(softmax_model("[a, b]", opset, axis, method=method), {"x": x})
    assert y.tobytes() == onnxlut.softmax(x, method, axis=axis).tobytes()


@pytest.mark.parametrize("method", ["exp2", "rexp", "lut2d"])
@pytest.mark.parametrize("length", [1, SHORT_ROW, SHORT_ROW + 1])
def test_rows_known_to_be_short_sum_in_int32_at_16_bits(method, length):
    model = softmax_model(f"[n, {length}]", method=method, bits=16)
    casts = {node.attribute[0].i for node in model.graph.node if node.op_type == "Cast"}
    assert (onnx.TensorProto.INT64 in casts) == (length > SHORT_ROW)
    x = np.zeros((60, length), np.float32)
    x[:, -1] = -np.linspace(0, 12, 60)
    assert run(model, {"x": x})[0].tobytes() == onnxlut.softmax(x, method, 16).tobytes()


@pytest.mark.parametrize("options", [{}, {"method": "rexp", "sum_entries": 65_536}, {"method": "lut2d"}])
def test_no_integer_constant_needs_more_than_32_bits(options):
    for tensor in softmax_model("[a, b]", bits=16, **options).graph.initializer:
        values = onnx.numpy_helper.to_array(tensor)
        assert values.dtype.kind == "f" or np.abs(values).max() < 2**31
