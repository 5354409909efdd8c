"""Arithmetic on shapes: the entries of small tensors of integers, of which some may be symbols."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto

from onnxlut.analysis.fact import Array, Fact
from onnxlut.analysis.layouts import is_layout, rearrange
from onnxlut.analysis.shapes import entries_of
from onnxlut.analysis.sizes import Size, product, quotient, total
from onnxlut.model.protos import attribute

# The types that shapes and conditions on them come in, and the first value past each.
_LIMITS: dict[int | None, int] = {TensorProto.INT64: 2**63, TensorProto.INT32: 2**31, TensorProto.BOOL: 2}


def _either(numbers: Callable[..., Any], symbols: Callable[..., Any]) -> Callable[[Size, Size], Any]:
    def apply(a: Size, b: Size) -> Any:
        if a is None or b is None:
            return None
        return numbers(a, b) if isinstance(a, int) and isinstance(b, int) else symbols(a, b)

    return apply


def _is_negative(*sizes: Size) -> bool:
    return any(isinstance(size, int) and size < 0 for size in sizes)


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "Add": _either(operator.add, lambda a, b: total([a, b])),
    "Sub": _either(operator.sub, lambda a, b: 0 if a == b else a if b == 0 else None),
    "Mul": _either(operator.mul, lambda a, b: product([a, b])),
    "Div": _either(
        lambda a, b: a // b if a >= 0 and b > 0 else None,
        lambda a, b: None if _is_negative(a, b) else quotient(a, b),
    ),
    "Equal": _either(operator.eq, lambda a, b: True if a == b else False if _is_negative(a, b) else None),
    "Where": lambda holds, a, b: a if holds or a == b else None if holds is None else b,
}


def with_entries(node: NodeProto, inputs: Sequence[Fact], result: Fact, slot: int) -> Fact:
    """`result` is the fact about output `slot`. Raises one of `MALFORMED` if the node is."""
    limit = _LIMITS.get(result.element_type)
    if limit is None or entries_of(result) is None or (found := _entries(node, inputs, slot)) is None:
        return result
    entries = tuple(None if isinstance(n, int) and not -limit <= n < limit else n for n in found.flat)
    if found.shape != result.shape:
        return result
    return Fact(result.element_type, result.dims, entries, all(isinstance(n, int) for n in entries))


def _entries(node: NodeProto, inputs: Sequence[Fact], slot: int) -> Array | None:
    op, dims = node.op_type, inputs[0].dims
    if op == "Shape" and dims is not None:
        return np.array(dims[attribute(node, "start", 0) : attribute(node, "end")], object)
    if op == "Size" and dims is not None:
        return np.array(product(dims), object)
    arrays = list(map(_array, inputs))
    if any(name and array is None for name, array in zip(node.input, arrays, strict=True)):
        return None
    if op in _ELEMENTWISE:
        return np.asarray(np.frompyfunc(_ELEMENTWISE[op], len(arrays), 1)(*arrays), object)
    if op == "Cast":
        return None if TensorProto.BOOL in (attribute(node, "to"), inputs[0].element_type) else arrays[0]
    return rearrange(node, arrays)[slot] if is_layout(node) or op == "Gather" else None


def _array(fact: Fact) -> Array | None:
    entries = entries_of(fact) if fact.element_type in _LIMITS else None
    return None if entries is None else np.array(entries, object).reshape(fact.shape or ())
