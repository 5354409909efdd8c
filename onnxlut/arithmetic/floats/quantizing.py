"""The arithmetic of ONNX's QuantizeLinear and DynamicQuantizeLinear. Levels are whole floats."""

from onnxlut.arithmetic.floats.division import divide, divide_by_constant
from onnxlut.arithmetic.floats.real import Operand, Real
from onnxlut.arithmetic.floats.residuals import residual


def steps_of(x: Real, scale: Real, inverse: Real) -> Real:
    """`x / scale`, exact wherever a level could hold it, so that ties round as they do after a divider."""
    estimate = (x * inverse).clip(-(2.0**17), 2.0**17)
    return estimate + residual(x, estimate, scale) * inverse


def level(steps: Real, zero_point: Operand, low: int, high: int) -> Real:
    """`steps` rounded, moved by the zero point and saturated."""
    return (steps.round() + zero_point).clip(low, high)


def byte_range(least: Real, most: Real) -> tuple[Real, Real]:
    """The scale and zero point that cover these values and 0, as ONNX Runtime picks them."""
    depth = (least * -1).relu()
    width = most.relu() + depth
    scale = width.above(0, divide_by_constant(width, 255, exact=True), 1)
    return scale, level(divide(depth, scale, exact=True), 0, 0, 255)
