"""ONNX's own node tests for the ops that `--no-divider` replaces. Each is right, or left with a reason."""

import re

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.ops import activation, norm
from onnxlut.ops.math import Math
from onnxlut.runtime.sessions import newest_opset
from tests.onnx_cases import node_cases, plain, with_float_ends
from tests.support import op_types, run

MODULES = """
    averagepool batch_normalization celu cos div dynamicquantizelinear elu erf exp gelu globalaveragepool
    groupnormalization instance_normalization layernormalization log logsoftmax lpnormalization mean
    meanvariancenormalization mish mod pow qlinearconv qlinearmatmul quantizelinear reciprocal reduce_log_sum
    reduce_log_sum_exp reducel2 reducemean rmsnormalization selu sigmoid sin softplus softsign sqrt swish tanh
"""


def is_ours(op):
    node = onnx.NodeProto(op_type=op)
    kinds = (norm.Norm(), activation.Activation(), Math())
    return op != "Softmax" and any(kind.suggests(node) for kind in kinds)  # That has tests of its own.


def at_an_opset_that_runs(model):
    """A case is written for its op's latest version, which may only add types."""
    model = with_float_ends(model)
    model.opset_import[0].version = min(model.opset_import[0].version, newest_opset())
    return model


CASES = [
    case
    for case in node_cases(MODULES.split())
    if len(case.model.graph.node) == 1
    and is_ours(case.model.graph.node[0].op_type)
    and "_expanded" not in case.name
]
# The cases that may be left, by the words of their reason.
LEFT = {
    "runtimes disagree on auto_pad": "averagepool_.d_dilations_(valid|same)",
    "training mode": "training_mode",
    "this integer type": "uint64",
    "float64": "logsoftmax_(small|tied)|mvn_epsilon|reduce_log_sum_exp",
    "remainder of floats": "mod_.*float",
    "its base is an integer": "pow_types_int",
    "integers of 8 or 16 bits": "quantizelinear_(e.m.|u?int[24]|float4)",
    "in blocks": "blocked",
}
# Its expected values count the part of a window that is past the padding. Like ONNX Runtime, we do not.
DISPUTED = "test_averagepool_3d_dilations_large_count_include_pad_is_1_ceil_mode_is_True"


def test_every_standard_op_that_is_replaced_has_cases():
    standard = {schema.name for schema in onnx.defs.get_all_schemas() if not schema.domain}
    assert set(filter(is_ours, standard)) == {case.model.graph.node[0].op_type for case in CASES}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_node_case(case):
    model, op = at_an_opset_that_runs(case.model), case.model.graph.node[0].op_type
    ((inputs, outputs),) = case.data_sets
    feed = {port.name: x for port, x in zip(model.graph.input, inputs, strict=True)}
    if "axes" in feed:  # As an exporter would have it.
        model.graph.initializer.append(onnx.numpy_helper.from_array(feed.pop("axes"), "axes"))
        model.graph.input.pop()
    result = onnxlut.rewrite(model, no_divider=True, quantize=False, check=False)
    (site,) = (site for sites in result.report.other_sites.values() for site in sites)
    if not site.replaced:
        assert any(words in site.reason and re.search(names, case.name) for words, names in LEFT.items()), (
            site.reason
        )
        assert result.report.hard_ops == {op: 1}
        return
    assert op not in op_types(result.model) and not result.report.hard_ops
    feed = {name: plain(np.asarray(x)) for name, x in feed.items()}
    outputs = run(model, feed) if case.name == DISPUTED else outputs
    for expected, found in zip(outputs, run(result.model, feed), strict=True):
        rounding = {"float16": 2e-3, "bfloat16": 2e-2}.get(expected.dtype.name, 0)
        expected = plain(np.asarray(expected))
        rtol, atol = (max(case.rtol, rounding), 1e-5) if expected.dtype.kind == "f" else (0, 0)
        np.testing.assert_allclose(found, expected, rtol, atol, strict=True)
