"""Rewriting with no divider, and comparing the result with the original under ONNX Runtime."""

import numpy as np
from onnx.numpy_helper import to_array

from onnxlut.model.protos import all_nodes
from tests.support import op_types, rewritten, run, untyped

# The test's own list of what may be left, so that it does not rest on the product's count.
PLAIN = {
    *("Add", "Sub", "Mul", "Abs", "Sign", "Neg", "Floor", "Round", "Relu", "Clip", "Min", "Max", "Cast"),
    *("Less", "Equal", "Greater", "Not", "Where", "ReduceSum", "ReduceMax", "ReduceMin", "ReduceProd"),
    *("Shape", "Reshape", "Flatten", "Expand", "Squeeze", "Unsqueeze", "Slice", "Concat", "Pad", "Range"),
    *("Gather", "GatherElements", "Transpose", "Identity", "Constant", "CumSum", "If", "Loop", "Call"),
    *("MatMul", "MatMulInteger", "Conv", "MaxPool", "DequantizeLinear", "LutSoftmax"),
    *("ArgMax", "Split", "Ceil", "QuantizeLinear"),
}


def model_of(text, feed, outputs="y", opset=17, ranks=True, **weights):
    """Python floats become float32 constants."""
    weights = {name: np.float32(w) if isinstance(w, float) else w for name, w in weights.items()}
    return untyped(text, feed, outputs, opset, weights, ("com.microsoft",), ranks)


def assert_plain(model):
    assert {op for op in op_types(model) if not op.startswith("Call")} <= PLAIN
    nodes = list(all_nodes(model))
    stored = {tensor.name: tensor for tensor in model.graph.initializer}
    stored |= {node.output[0]: node.attribute[0].t for node in nodes if node.op_type == "Constant"}
    assert all(to_array(stored[node.input[1]]) == 1 for node in nodes if node.op_type == "QuantizeLinear")


def assert_divider_free(model, feed, *, rtol=1e-5, atol=1e-5, **options):
    result = rewritten(model, no_divider=True, **options)
    assert_plain(result.model)
    assert result.report.hard_ops == {}
    for expected, actual in zip(run(model, feed), run(result.model, feed), strict=True):
        assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
        if expected.dtype.kind == "f":
            np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)
        else:
            np.testing.assert_array_equal(actual, expected)
    return result.report


def methods(report):
    return {kind: [site.method for site in sites] for kind, sites in report.other_sites.items()}


def assert_left(model, words):
    report = rewritten(model, no_divider=True).report
    (site,) = (site for sites in report.other_sites.values() for site in sites if not site.replaced)
    assert words in site.reason
    assert len(report.hard_nodes) == 1
