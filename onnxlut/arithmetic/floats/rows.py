"""Functions of whole rows. The slow steps run once a row, and only sums and products once an element."""

from collections.abc import Sequence

from onnxlut.arithmetic.floats.division import inverse_root, reciprocal
from onnxlut.arithmetic.floats.exponentials import exponential, logarithm
from onnxlut.arithmetic.floats.real import LARGEST, Operand, Real


def mean(x: Real, axes: Sequence[int], share: Operand) -> Real:
    """`share` is one over the number of elements in a row."""
    return x.reduce("sum", axes) * share


def inverse_deviation(x: Real, axes: Sequence[int], share: Operand, epsilon: float) -> Real:
    """What a norm multiplies its rows by: `1 / sqrt(mean(x^2) + epsilon)`."""
    return inverse_root(mean(x * x, axes, share) + epsilon, least=epsilon)


def softmax(x: Real, axes: Sequence[int]) -> Real:
    """To float32's precision, for where the integer tables are too coarse."""
    terms = exponential(x - x.reduce("max", axes))
    return terms * reciprocal(terms.reduce("sum", axes))


def log_softmax(x: Real, axes: Sequence[int]) -> Real:
    distance = x - x.reduce("max", axes)
    return distance - logarithm(exponential(distance).reduce("sum", axes))


def log_sum_exp(x: Real, axes: Sequence[int]) -> Real:
    peak = x.reduce("max", axes).clip(-LARGEST, LARGEST)
    return peak + logarithm(exponential(x - peak).reduce("sum", axes))
