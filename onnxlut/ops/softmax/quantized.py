"""ONNX Runtime's QLinearSoftmax, which has a table of its own and divides by the sum."""

from functools import partial

import numpy as np
from onnx import NodeProto, TensorProto

from onnxlut.analysis.facts import Facts
from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import MICROSOFT, attribute, is_op, op_name, optional
from onnxlut.model.scope import Scope
from onnxlut.ops.site import INFER_SHAPES, Decomposition, Obstacle
from onnxlut.ops.softmax.roles import role
from onnxlut.ops.softmax.site import SoftmaxSite

_RANGES: dict[int | None, tuple[int, int]] = {TensorProto.UINT8: (0, 255), TensorProto.INT8: (-128, 127)}


def match(scope: Scope, node: NodeProto, facts: Facts) -> SoftmaxSite | None:
    if not is_op(node, "QLinearSoftmax", domain=MICROSOFT):
        return None
    x, x_scale, _, y_scale, y_zero = optional(node.input, 5)
    flatten = attribute(node, "opset", 0) < 13
    site = SoftmaxSite(scope, node, op_name(node), x, attribute(node, "axis", -1), flatten)
    site.element_type, site.dims = facts(scope, y_zero).element_type, facts(scope, x).dims
    site.attention, site.masks = role(site, facts)
    rank = len(site.dims or ())
    if site.axis == -1 or (rank and site.axis == rank - 1):
        site.axis, site.flatten = -1, False
    if not (x and x_scale and y_scale and site.output and site.element_type in _RANGES):
        site.obstacle = Obstacle("it lacks an input, or is not of 8 bits", "quantize the model again")
    elif not -rank <= site.axis < rank and (rank or (site.axis != -1 and not flatten and scope.opset < 13)):
        site.obstacle = Obstacle("its input is not known to have its axis", INFER_SHAPES)
    else:
        site.decompose = partial(_decompose, site, facts(scope, y_scale).scalar)
    return site


def _decompose(site: SoftmaxSite, step: float | None, f: Fragment) -> Decomposition:
    x, x_scale, _, y_scale, y_zero = site.node.input[:5]
    # Softmax cannot see the zero point of its input.
    y, weights = _softmax(f, f.op("Mul", f.cast(x, TensorProto.FLOAT), x_scale), site)
    # The kernel takes a whole number of levels to the unit.
    if step:
        levels = f.constant(np.floor(1 / np.float32(step)), TensorProto.FLOAT)
    else:
        levels = f.op("Floor", f.op("Reciprocal", y_scale))
    offset = f.op("Add", f.cast(y_zero, TensorProto.FLOAT), f.constant(0.5, TensorProto.FLOAT))
    rounded = f.clip(f.op("Floor", f.op("Add", f.op("Mul", y, levels), offset)), *_RANGES[site.element_type])
    return Decomposition({site.output: f.cast(rounded, site.element_type or 0)}, weights)


def _softmax(f: Fragment, x: str, site: SoftmaxSite) -> tuple[str, str]:
    """The result, and the Softmax in it. The node names its own opset, which need not be the model's."""
    if site.axis == -1 or site.flatten == (f.opset < 13):
        weights = f.op("Softmax", x, axis=site.axis)
        return weights, weights
    if site.flatten:
        weights = f.op("Softmax", f.op("Flatten", x, axis=site.axis), axis=-1)
        return f.restore_shape(f.op("Reshape", weights, f.ints(-1)), x), weights
    swap = list(range(len(site.dims or ())))
    swap[site.axis], swap[-1] = swap[-1], swap[site.axis]
    weights = f.op("Softmax", f.transpose(x, *swap), axis=-1)
    return f.transpose(weights, *swap), weights
