"""ONNX's own node tests for Softmax, LogSoftmax and Attention, from the installed package."""

import numpy as np
import pytest

import onnxlut
from onnxlut.runtime.sessions import newest_opset
from tests.onnx_cases import node_cases, plain, with_float_ends
from tests.support import BACKENDS, op_types, run, sqnr

OPS = ("softmax", "logsoftmax", "attention")


def collect():
    return [
        case
        for case in node_cases(OPS)
        if case.name.split("_")[1] in OPS
        and case.model.opset_import[0].version <= newest_opset()
        and not ("_expanded" in case.name and "softmax" not in case.name.split("_")[1])
    ]


CASES = collect()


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
