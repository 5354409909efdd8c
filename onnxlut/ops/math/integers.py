"""Exact quotients, remainders and powers of integers."""

from onnx import TensorProto

from onnxlut.arithmetic.floats.division import reciprocal
from onnxlut.arithmetic.floats.exponentials import MOST_PRODUCTS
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


def compute(node: HardNode) -> Results:
    f, kind = node.f, _WORKING_TYPES.get(node.element_type)
    if kind is None or node.element_type is None or not is_op(node.proto, "Div", "Mod", "Pow"):
        raise Obstacle("onnxlut has no form of it for this integer type", "compute it in float32")
    if is_op(node.proto, "Pow"):
        return {node.output: _power(node)}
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
    return take(f.cast(((e.read(rest) * inverse).sign() * e.read(fits_again)).value, kind))


def _power(node: HardNode) -> str:
    x, y = node.inputs(2)
    exponent = node.constant(y)
    if exponent is None or exponent.ndim or exponent.item() not in range(1, MOST_PRODUCTS + 1):
        raise Obstacle(f"its base is an integer, and its exponent no constant from 1 to {MOST_PRODUCTS}")
    result = x
    for _ in range(int(exponent) - 1):
        result = node.f.op("Mul", result, x)
    return result
