"""External data as ONNX's specification has it: only `location` is required."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

import onnxlut
from onnxlut.model.files.load import load
from tests.support import language_model, parse, run, token_feed


def write(model, folder, tensors, length=None, location="weights.bin"):
    """All in one file, with bytes to spare after each, and no offset for the first."""
    data = b""
    for tensor in tensors:
        entries = {"location": location, "offset": len(data) or None, "length": length}
        data += tensor.raw_data + b"\xff" * 7
        tensor.ClearField("raw_data")
        tensor.data_location = TensorProto.EXTERNAL
        for key, value in entries.items():
            if value is not None:
                tensor.external_data.add(key=key, value=str(value))
    (folder / "weights.bin").write_bytes(data)
    (folder / "m.onnx").write_bytes(model.SerializeToString())
    return folder / "m.onnx"


@pytest.mark.parametrize("length", [None, 0])
@pytest.mark.parametrize("quantize", [True, False])
def test_a_rewrite_is_that_of_the_same_model_in_one_file(quantize, length, tmp_path):
    model = language_model()
    expected = run(onnxlut.rewrite(model, quantize=quantize).model, token_feed())[0]
    result = onnxlut.rewrite(write(model, tmp_path, model.graph.initializer, length), quantize=quantize)
    assert result.report.checked
    assert np.array_equal(run(result.path, token_feed())[0], expected)


def plain():
    return parse("g (float[1] x) => (float[1] y) { y = Neg(x) }")


@pytest.mark.parametrize("dims", [[], [0], [3], [5, 1001]])
def test_the_length_of_every_type(dims, tmp_path):
    model = plain()
    for name, kind in TensorProto.DataType.items():
        if name not in ("UNDEFINED", "STRING"):
            ones = np.ones(dims).astype(helper.tensor_dtype_to_np_dtype(kind))
            model.graph.initializer.append(onnx.numpy_helper.from_array(ones, name))
    expected = [tensor.raw_data for tensor in model.graph.initializer]
    loaded = load(write(model, tmp_path, model.graph.initializer)).whole()
    assert [tensor.raw_data for tensor in loaded.graph.initializer] == expected


def test_in_constants_and_sparse_tensors(tmp_path):
    model = plain()
    values, places = (onnx.numpy_helper.from_array(a, "s") for a in (np.float32([1, 2]), np.array([1, 5])))
    model.graph.sparse_initializer.append(helper.make_sparse_tensor(values, places, [8]))
    model.graph.node.append(helper.make_node("Constant", [], ["c"], value=values))
    before, (sparse,) = model.SerializeToString(), model.graph.sparse_initializer
    path = write(model, tmp_path, [sparse.values, model.graph.node[1].attribute[0].t, sparse.indices])
    assert load(path).whole().SerializeToString() == before


@pytest.mark.parametrize(
    ("kind", "dims", "words"),
    [
        (TensorProto.FLOAT, [100], "truncated"),
        (TensorProto.FLOAT, [2**62, 2**62], "truncated"),
        (TensorProto.FLOAT, [-1, -1], "has no length"),
        (TensorProto.STRING, [1], "has no length"),
        (999, [1], "has no length"),
    ],
)
def test_a_shape_that_the_file_cannot_hold(kind, dims, words, tmp_path):
    model = plain()
    model.graph.initializer.add(name="w", data_type=kind, dims=dims, raw_data=bytes(8))
    with pytest.raises(onnxlut.InputError, match=words):
        load(write(model, tmp_path, model.graph.initializer))
