"""Functions of whole rows. The slow steps run once a row, and only sums and products once an element."""

import math
from collections.abc import Sequence

from onnxlut.arithmetic.floats.division import reciprocal
from onnxlut.arithmetic.floats.exponentials import exponential, logarithm
from onnxlut.arithmetic.floats.real import LARGEST, Operand, Real

# Float16 can sum this many values of an ordinary size.
_MOST_TERMS = 4096


def shrunk_sum(x: Real, axes: Sequence[int], count: Operand) -> tuple[Real, float]:
    """The sum of `count` values times the power of two that keeps it within float16, and that power."""
    if isinstance(count, Real) or count <= _MOST_TERMS:
        return x.reduce("sum", axes), 1
    factor = 2.0 ** -math.ceil(math.log2(count / _MOST_TERMS))
    return (x * factor).reduce("sum", axes), factor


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
