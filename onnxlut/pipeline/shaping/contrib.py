"""The shapes that come out of ops that ONNX does not know, found by running them on zeros."""

import math
from collections.abc import Mapping

import numpy as np
from onnx import NodeProto, TypeProto, helper

from onnxlut.model.propagation import keeps_type
from onnxlut.model.protos import OUR_DOMAIN, domain_of
from onnxlut.model.scope import Scope
from onnxlut.ops import constants
from onnxlut.ops.constants import Array

_MOST_ELEMENTS = 1 << 28
# Besides these and the ops that inference knows, an op's data may decide its shape.
_SHAPED_BY_SHAPES = ("QGemm", "QLinearAdd", "QLinearMul", "QLinearSigmoid", "GatherBlockQuantized")


def infer(
    scope: Scope, node: NodeProto, types: Mapping[str, TypeProto], values: Mapping[str, Array]
) -> dict[str, TypeProto] | None:
    if not (domain_of(node) == OUR_DOMAIN or keeps_type(node) or node.op_type in _SHAPED_BY_SHAPES):
        return None
    return on_zeros(scope, node, types, values)


def on_zeros(
    scope: Scope, node: NodeProto, types: Mapping[str, TypeProto], values: Mapping[str, Array]
) -> dict[str, TypeProto] | None:
    inputs = dict(values)
    for name in (name for name in node.input if name and name not in values):
        shape = constants.fixed_shape(types[name]) if name in types else None
        if shape is None or math.prod(shape) > _MOST_ELEMENTS or not types[name].tensor_type.elem_type:
            return None
        inputs[name] = np.zeros(shape, helper.tensor_dtype_to_np_dtype(types[name].tensor_type.elem_type))
    if (results := constants.run_node(scope, node, inputs)) is None:
        return None
    return dict(zip(filter(None, node.output), map(constants.type_of, results), strict=True))
