"""Rewriting small models with defaults, and reading what they store."""

import numpy as np
import onnx

import onnxlut
from onnxlut.model.files.weights import tensors
from tests.support import run, sqnr, untyped
from tools.common.timing import saturates

MICROSOFT = ["com.microsoft"]


def model_of(text, feed, weights, outputs="y", **options):
    return untyped(text, feed, outputs, weights=weights, domains=MICROSOFT, **options)


def assert_close(model, feed, least=30, **options):
    result = onnxlut.rewrite(model, **options)
    assert result.report.checked
    usable = result.model
    if saturates() and any("add --reduce-range" in notice for notice in result.report.notices):
        usable = onnxlut.rewrite(model, **options | {"reduce_range": True}).model  # As the summary advises.
    for expected, actual in zip(run(model, feed), run(usable, feed), strict=True):
        assert expected.dtype == actual.dtype
        assert sqnr(expected, actual) > least
    return result


def arrays(model, dtype=None):
    found = map(onnx.numpy_helper.to_array, tensors(model))
    return [array for array in found if dtype is None or array.dtype == dtype]


def quantized_elements(model):
    return sum(array.size for array in arrays(model) if array.dtype in (np.int8, np.uint8) and array.ndim > 1)


def reasons(result):
    return {constant.name: constant.reason for constant in result.report.float_constants}
