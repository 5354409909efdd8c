"""Ops that quantize: the model's own, and those that ONNX Runtime's quantizer put there."""

from collections.abc import Callable

import numpy as np
from onnx import TensorProto, helper

from onnxlut.arithmetic.floats import activations, quantizing
from onnxlut.arithmetic.floats.division import reciprocal
from onnxlut.arithmetic.floats.real import Real
from onnxlut.model.protos import MICROSOFT, attributes, optional
from onnxlut.ops.floats import FLOAT, FloatEmitter, Results
from onnxlut.ops.math.elementwise import quotient
from onnxlut.ops.math.node import HardNode
from onnxlut.ops.site import INFER_SHAPES, Obstacle

UINT8 = TensorProto.UINT8
_LEVEL_TYPES = (TensorProto.INT8, UINT8, TensorProto.INT16, TensorProto.UINT16)
FLOAT_ACTIVATIONS = (
    "MatMulNBits now takes float activations (accuracy_level 0), which is slower: at level 4 its kernel "
    "divides to quantize them."
)


def _levels(node: HardNode, steps: Real, zero_point: Real | None, kind: int | None) -> Results:
    if kind is None:
        raise Obstacle("the type of its result is unknown", INFER_SHAPES)
    if kind not in _LEVEL_TYPES:
        raise Obstacle("it does not quantize to integers of 8 or 16 bits")
    bounds = np.iinfo(helper.tensor_dtype_to_np_dtype(kind))
    levels = quantizing.level(steps, zero_point or 0, int(bounds.min), int(bounds.max))
    return {node.output: _narrowed(node, levels, kind)}


def _narrowed(node: HardNode, levels: Real, kind: int) -> str:
    """Through int32, because IREE's cast from a float to an unsigned byte is wrong."""
    return node.f.cast(node.f.cast(levels.value, TensorProto.INT32), kind)


def _requantized(node: HardNode, y: Real, scale: str, zero_point: str) -> Results:
    e = node.e
    kind = e.fact(zero_point or node.site.source).element_type
    inverse, offset = (
        quotient(node, y.constant(1), scale, exact=False),
        e.read(zero_point) if zero_point else None,
    )
    if e.fact(scale).dims in ((), (1,)):
        inverse, offset = _scalar(e, inverse, scale), offset and _scalar(e, offset, zero_point)
    return _levels(node, y * inverse, offset, kind)


def _quantize(node: HardNode) -> Results:
    e, (_, scale, zero_point) = node.e, node.inputs(3)
    if node.attribute("block_size"):
        raise Obstacle("it quantizes in blocks")
    x, step, offset = e.read(node.site.source), e.read(scale), e.read(zero_point) if zero_point else None
    inverse = quotient(node, x.constant(1), scale, exact=False)
    if e.fact(scale).dims in ((), (1,)):
        step, inverse = _scalar(e, step, scale), _scalar(e, inverse, scale)
        offset = offset and _scalar(e, offset, zero_point)
    else:
        axis, rank = node.attribute("axis", 1), e.fact(node.site.source).rank
        if e.fact(scale).rank != 1 or (rank is None and axis >= 0):
            raise Obstacle("the rank of its input or its scale is unknown", INFER_SHAPES)
        column = node.f.ints(-1, *[1] * min((-axis if axis < 0 else (rank or 0) - axis) - 1, 32))
        step, inverse = (e.op("Reshape", vector, column) for vector in (step, inverse))
        offset = offset and e.op("Reshape", offset, column)
    kind = e.fact(zero_point).element_type if zero_point else node.attribute("output_dtype") or UINT8
    return _levels(node, quantizing.steps_of(x, step, inverse), offset, kind)


def _scalar(e: FloatEmitter, value: Real, name: str) -> Real:
    """A scale or zero point of shape [1] is one for the whole tensor, and does not widen a scalar."""
    return value if e.fact(name).rank == 0 else e.op("Reshape", value, e.f.ints())


def _to_bytes(node: HardNode) -> tuple[str, Real, str]:
    """The first input's levels, scale and zero point."""
    e, x = node.e, node.x()
    scale, zero_point = quantizing.byte_range(*(e.op(op, x, keepdims=0) for op in ("ReduceMin", "ReduceMax")))
    levels = quantizing.level(quantizing.steps_of(x, scale, reciprocal(scale)), zero_point, 0, 255)
    return _narrowed(node, levels, UINT8), scale, _narrowed(node, zero_point, UINT8)


def _dynamic_quantize(node: HardNode) -> Results:
    levels, scale, zero_point = _to_bytes(node)
    return dict(zip(optional(node.proto.output, 3), (levels, scale.value, zero_point), strict=True))


def _dynamic_product(node: HardNode) -> Results:
    e, (_, b, b_scale, b_zero, bias) = node.e, node.inputs(5)
    a, a_scale, a_zero = _to_bytes(node)
    y = _integer_product(node, a, b, a_zero, b_zero) * (a_scale * e.read(b_scale))
    return {node.output: y + e.read(bias) if bias else y}


def _static_product(node: HardNode) -> Results:
    e, (a, a_scale, a_zero, b, b_scale, b_zero, *result) = node.e, node.inputs(8)
    y = _integer_product(node, a, b, a_zero, b_zero) * (e.read(a_scale) * e.read(b_scale))
    return _requantized(node, y, *result)


def _static_gemm(node: HardNode) -> Results:
    e, (a, a_scale, a_zero, b, b_scale, b_zero, bias, *result) = node.e, node.inputs(9)
    a, b = (node.f.transpose(x, 1, 0) if node.attribute(f"trans{n}") else x for x, n in ((a, "A"), (b, "B")))
    y = _integer_product(node, a, b, a_zero, b_zero)
    y = (y + e.read(bias) if bias else y) * (e.read(a_scale) * e.read(b_scale) * node.attribute("alpha", 1.0))
    return _requantized(node, y, *result) if result[0] else {node.output: y.value}


def _static_conv(node: HardNode) -> Results:
    """In float, since ConvInteger takes no zero point for each channel. Sums below 2^24 are exact."""
    e, (x, x_scale, x_zero, w, w_scale, w_zero, *result, bias) = node.e, node.inputs(9)
    if (rank := e.fact(w).rank) is None:
        raise Obstacle("the rank of its weights is unknown", INFER_SHAPES)

    def column(vector: str, after: int) -> Real:
        return e.op("Reshape", e.read(vector), node.f.ints(-1, *[1] * after))

    operands = [(e.read(w) - column(w_zero, rank - 1)).value, *([e.read(bias).value] if bias else [])]
    y = e.op("Conv", e.read(x) - e.read(x_zero), *operands, **attributes(node.proto))
    return _requantized(node, y * (column(w_scale, rank - 2) * e.read(x_scale)), *result)


def _between_levels(function: Callable[..., Real], operands: int) -> Callable[[HardNode], Results]:
    """An op whose inputs are each levels, a scale and a zero point, and then the result's last two."""

    def rule(node: HardNode) -> Results:
        e, names, values = node.e, node.inputs(3 * operands + 2), []
        for x, scale, zero_point in (names[start : start + 3] for start in range(0, 3 * operands, 3)):
            levels = e.read(x) - _scalar(e, e.read(zero_point), zero_point) if zero_point else e.read(x)
            values.append(levels * _scalar(e, e.read(scale), scale))
        return _requantized(node, function(*values), *names[-2:])

    return rule


def _integer_product(node: HardNode, *inputs: str) -> Real:
    return node.e.real(node.f.cast(node.f.op("MatMulInteger", *inputs), FLOAT))


def _float_activations(node: HardNode) -> Results:
    """MatMulNBits divides only to quantize its activations, which it need not do."""
    settings = attributes(node.proto) | {"accuracy_level": 0}
    return {node.output: node.f.op("MatMulNBits", *node.proto.input, domain=MICROSOFT, **settings)}


RULES: dict[tuple[str, str], Callable[[HardNode], Results]] = {
    ("", "QuantizeLinear"): _quantize,
    ("", "DynamicQuantizeLinear"): _dynamic_quantize,
    ("", "QLinearMatMul"): _static_product,
    ("", "QLinearConv"): _static_conv,
    (MICROSOFT, "QuantizeLinear"): _quantize,
    (MICROSOFT, "DynamicQuantizeMatMul"): _dynamic_product,
    (MICROSOFT, "QGemm"): _static_gemm,
    (MICROSOFT, "QLinearAdd"): _between_levels(Real.__add__, 2),
    (MICROSOFT, "QLinearMul"): _between_levels(Real.__mul__, 2),
    (MICROSOFT, "QLinearSigmoid"): _between_levels(activations.sigmoid, 1),
    (MICROSOFT, "MatMulNBits"): _float_activations,
}
