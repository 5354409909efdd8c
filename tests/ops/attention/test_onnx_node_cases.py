"""ONNX's own node tests for Softmax, LogSoftmax and Attention, from the installed package."""

import importlib

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper
from onnx.backend.test.case import node as onnx_cases

import onnxlut
from onnxlut.runtime.sessions import newest_opset
from tests.support import BACKENDS, op_types, run, sqnr

OPS = ("softmax", "logsoftmax", "attention")


def collect():
    """Importing an op's module registers its cases. `collect_testcases` would build those of every op."""
    state = np.random.get_state()
    np.random.seed(0)
    with np.errstate(all="ignore"):
        for name in OPS:
            importlib.import_module(f"{onnx_cases.__name__}.{name}")
    np.random.set_state(state)
    return [
        case
        for case in onnx_cases._NodeTestCases
        if case.name.split("_")[1] in OPS
        and case.model.opset_import[0].version <= newest_opset()
        and not ("_expanded" in case.name and "softmax" not in case.name.split("_")[1])
    ]


CASES = collect()


def with_float_ends(model):
    """NumPy cannot pass bfloat16 to or from ONNX Runtime."""
    model = onnx.ModelProto.FromString(model.SerializeToString())
    graph = model.graph
    for port in (*graph.input, *graph.output):
        if port.type.tensor_type.elem_type == TensorProto.BFLOAT16:
            inner, port.name = port.name, f"{port.name}_float"
            port.type.tensor_type.elem_type = TensorProto.FLOAT
            if port in graph.input:
                graph.node.insert(0, helper.make_node("Cast", [port.name], [inner], to=TensorProto.BFLOAT16))
            else:
                graph.node.append(helper.make_node("Cast", [inner], [port.name], to=TensorProto.FLOAT))
    return model


def plain(x):
    return x.astype(np.float32) if x.dtype.name == "bfloat16" else x


def test_each_op_has_cases():
    assert {case.name.split("_")[1] for case in CASES} == set(OPS)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_node_case(case, backend):
    model = with_float_ends(case.model)
    result = onnxlut.rewrite(model, backend=backend, check=False)
    (site,) = result.report.sites
    # Logarithms magnify what the tables round away, so those sites must stay exact.
    exact = "logsoftmax" in case.name
    assert site.replaced != exact
    assert (
        result.model == model
        if exact
        else not {"Softmax", "Attention", "Exp", "Div"} & set(op_types(result.model))
    )
    for inputs, outputs in case.data_sets:
        feed = {port.name: plain(x) for port, x in zip(model.graph.input, inputs, strict=True)}
        for expected, actual in zip(map(plain, outputs), run(result.model, feed), strict=True):
            assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
            finite = np.isfinite(expected)
            np.testing.assert_array_equal(actual[~finite], expected[~finite])
            if expected[finite].any():
                assert sqnr(expected[finite], actual[finite]) > (60 if exact else 32)
            else:
                assert not actual[finite].any()
