"""Calling ONNX Runtime's `quantize_dynamic` on an extract: a small model of a few nodes and their weights.

On a whole model the quantizer drops metadata and unused initializers, holds several copies of every
weight, and takes time that grows with the square of the nodes. An extract has none of that.
"""

import logging
import math
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import onnx
from onnx import GraphProto, ModelProto, TensorProto, helper
from onnxruntime.quantization import QuantType, onnx_quantizer, quant_utils, quantize_dynamic

from onnxlut.analysis.fact import Array
from onnxlut.errors import InputError, OutputError, cause_of
from onnxlut.model.files.load import PROTOBUF_LIMIT
from onnxlut.model.protos import MICROSOFT

_LOCK = threading.Lock()


def quantize_levelled(values: Array, reduce_range: bool) -> tuple[Array, Array]:
    """Integers and their scale, for channels levelled to a peak of 1. That avoids its slow loop over them."""
    one, int8 = np.ones((), np.float32), TensorProto.INT8
    _, scale, integers = quant_utils.quantize_data(values, int8, True, reduce_range, None, -one, one)
    return integers, scale


def new_extract(opset: int) -> ModelProto:
    model = ModelProto(ir_version=8)
    model.opset_import.extend([helper.make_opsetid("", opset), helper.make_opsetid(MICROSOFT, 1)])
    # These save the quantizer a trip through the disk to infer shapes, and a warning to the root logger.
    for key in ("onnx.infer", "onnx.quant.pre_process"):
        model.metadata_props.add(key=key, value="onnxruntime.quant")
    model.graph.name = "extract"
    return model


def quantize_extract(extract: ModelProto, first: str, per_channel: bool, reduce_range: bool) -> GraphProto:
    """`first` names the extract's first node in the user's model."""
    elements = sum(math.prod(tensor.dims) for tensor in extract.graph.initializer)
    try:
        with tempfile.TemporaryDirectory(prefix="onnxlut-") as folder, _unlogged():
            path = Path(folder) / "quantized.onnx"
            quantize_dynamic(
                extract,
                path,
                op_types_to_quantize=sorted({node.op_type for node in extract.graph.node}),
                per_channel=per_channel,
                reduce_range=reduce_range,
                weight_type=QuantType.QInt8,
                use_external_data_format=elements > PROTOBUF_LIMIT // 2,
                extra_options={"DefaultTensorType": TensorProto.FLOAT},
            )
            return onnx.load(path).graph
    except OSError as error:
        raise OutputError(f"cannot write in the temporary folder while quantizing: {error}") from None
    except Exception as error:  # The quantizer raises all kinds, assertions too.
        raise InputError(
            f"ONNX Runtime could not quantize the nodes from {first!r} on: {cause_of(error)}. "
            "Leave them out with --keep-float, or use --no-quantize"
        ) from error


@contextmanager
def _unlogged() -> Iterator[None]:
    """The quantizer calls `logging.info`, which would set up the root logger of our caller's process."""
    silent = logging.Logger("onnxlut", logging.CRITICAL)
    with _LOCK, mock.patch.object(onnx_quantizer, "logging", silent):
        yield
