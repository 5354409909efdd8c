"""Exact quotients, remainders and powers of integers."""

import numpy as np
from onnx import TensorProto

from onnxlut.arithmetic.floats.division import reciprocal
from onnxlut.model.protos import is_op
from onnxlut.ops.floats import FLOAT, Results
from onnxlut.ops.math.node import HardNode
from onnxlut.ops.site import Obstacle

_T = TensorProto
_WORKING_TYPES: dict[int | None, int] = {
    **dict.fromkeys((_T.INT8, _T.UINT8, _T.INT16, _T.UINT16, _T.INT32), _T.INT32),
    **dict.fromkeys((_T.UINT32, _T.INT64), _T.INT64),
}
# Each round finds 19 more bits of the quotient. The estimate falls short, so nothing overflows.
_SHORTFALL = 1 - 2.0**-20
_ROUNDS: dict[int, int] = {_T.INT32: 2, _T.INT64: 4}
# No integer type holds a higher power of 2.
_MOST_EXPONENT = 63
_IN_FLOAT = "compute it in float32"


def compute(node: HardNode) -> Results:
    f, kind = node.f, _WORKING_TYPES.get(node.element_type)
    if kind is None or node.element_type is None or not is_op(node.proto, "Div", "Mod", "Pow"):
        raise Obstacle("onnxlut has no form of it for this integer type", _IN_FLOAT)
    if is_op(node.proto, "Pow"):
        return {node.output: f.cast(_power(node, kind), node.element_type)}
    a, b = (f.cast(name, kind) for name in node.inputs(2))
    result, rest = _truncated(node, a, b, kind)
    if is_op(node.proto, "Mod"):
        result = rest
    if is_op(node.proto, "Mod") and not node.attribute("fmod"):  # It takes the divisor's sign.
        opposed = (node.e.read(rest).sign() * node.e.read(b).sign()).below(0, 1, 0)
        result = f.op("Add", rest, f.op("Mul", b, f.cast(opposed.value, kind)))
    return {node.output: f.cast(result, node.element_type)}


def _truncated(node: HardNode, a: str, b: str, kind: int) -> tuple[str, str]:
    """The quotient toward zero and what remains, by long division with digits that a float estimates."""
    e, f = node.e, node.f
    inverse = reciprocal(e.real(f.cast(b, FLOAT))) * _SHORTFALL
    total, rest = f.constant(0, kind), a

    def take(digit: str) -> tuple[str, str]:
        return f.op("Add", total, digit), f.op("Sub", rest, f.op("Mul", digit, b))

    def negative_size(value: str) -> str:
        """The least integer has no positive one."""
        return f.op("Mul", value, f.cast((e.read(value).sign() * -1).value, kind))

    for _ in range(_ROUNDS[kind]):
        total, rest = take(f.cast((e.read(rest) * inverse).value, kind))
    fits_again = f.op("Not", f.op("Less", negative_size(b), negative_size(rest)))
    # A provider that computes in float16 loses the shortfall, and may go one too far.
    is_off = (e.read(rest).sign() * e.read(a).sign()).below(0, 1, e.read(fits_again))
    return take(f.cast(((e.read(rest) * inverse).sign() * is_off).value, kind))


def _power(node: HardNode, kind: int) -> str:
    """By squaring, from the highest bit. Where exponents differ, a bit that is not set multiplies by 1."""
    f, (x, y) = node.f, node.inputs(2)
    if (exponents := node.constant(y)) is None:
        raise Obstacle("its base is an integer, and its exponent is no small constant", _IN_FLOAT)
    if not np.isin(exponents, range(_MOST_EXPONENT + 1)).all():
        reason = f"its base is an integer, and its exponent is not a whole number from 0 to {_MOST_EXPONENT}"
        raise Obstacle(reason, _IN_FLOAT)
    base, result = f.cast(x, kind), ""
    for place in reversed(range(int(exponents.max(initial=1)).bit_length())):
        bits = exponents.astype(np.int64) >> place & 1
        result = result and f.op("Mul", result, result)
        if bits.any() or not result:
            factor = base
            if not bits.all():
                factor = f.op("Add", f.op("Mul", base, f.constant(bits, kind)), f.constant(1 - bits, kind))
            result = f.op("Mul", result, factor) if result else factor
    return node.e.widened(result, exponents.shape, x)
