"""What is known about one tensor before the model runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import TensorShapeProto, TypeProto, ValueInfoProto, helper

from onnxlut.analysis.sizes import Dims, Size, named

Array = NDArray[Any]

# The entries of a tensor up to this size are known, as far as they can be.
MOST_ENTRIES = 64


@dataclass(frozen=True)
class Fact:
    """`entries` are a small tensor's values in a row. Those of a shape may be symbols, or None."""

    element_type: int | None = None
    dims: Dims | None = None
    entries: tuple[Any, ...] | None = None
    constant: bool = False  # No input decides its values.
    container: bytes = b""  # The `TypeProto` of a sequence or an optional.

    @classmethod
    def of(cls, value: Array) -> "Fact":
        element_type, entries = int(helper.np_dtype_to_tensor_dtype(value.dtype)), None
        if value.size <= MOST_ENTRIES and value.dtype.kind not in "OSUc":
            entries = tuple(value.ravel().tolist())
        return cls(element_type, value.shape, entries, constant=True)

    @property
    def rank(self) -> int | None:
        return None if self.dims is None else len(self.dims)

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The sizes, if all are numbers."""
        sizes = tuple(size for size in self.dims or () if isinstance(size, int))
        return sizes if len(sizes) == self.rank else None

    def has_at_most(self, elements: int) -> bool:
        return self.shape is not None and math.prod(self.shape) <= elements

    def size(self, axis: int) -> int | None:
        size = self.dims[axis] if self.dims and -len(self.dims) <= axis < len(self.dims) else None
        return size if isinstance(size, int) else None

    @property
    def value(self) -> Array | None:
        if self.entries is None or not (self.constant and self.element_type):
            return None
        dtype = helper.tensor_dtype_to_np_dtype(self.element_type)
        return np.array(self.entries, dtype).reshape(self.shape or ())

    @property
    def scalar(self) -> float | None:
        known = self.constant and self.entries and len(self.entries) == 1
        return float(self.entries[0]) if known and self.entries and not math.isnan(self.entries[0]) else None

    @property
    def ints(self) -> list[int] | None:
        if self.entries is None or not self.constant or not all(map(math.isfinite, self.entries)):
            return None
        return [int(entry) for entry in self.entries]


def common(facts: Sequence[Fact]) -> Fact:
    """What holds for each of these tensors."""

    def agreed(options: Sequence[Any]) -> Any:
        return options[0] if len(set(options)) == 1 else None

    if facts and agreed(facts) and facts[0].value is not None:
        return facts[0]
    dims = None
    if agreed([fact.rank for fact in facts]) is not None:
        dims = tuple(map(agreed, zip(*(fact.dims or () for fact in facts), strict=True)))
    container = agreed([fact.container for fact in facts]) or b""
    return Fact(agreed([fact.element_type for fact in facts]), dims, container=container)


def declared(info: ValueInfoProto) -> Fact:
    """What a file says, which may be out of date."""
    return from_type(info.type)


def from_type(kind: TypeProto) -> Fact:
    if not kind.HasField("tensor_type"):
        return Fact(container=kind.SerializeToString())
    tensor = kind.tensor_type
    dims = tuple(map(_dimension, tensor.shape.dim)) if tensor.HasField("shape") else None
    return Fact(tensor.elem_type or None, dims)


def _dimension(dim: TensorShapeProto.Dimension) -> Size:
    if dim.HasField("dim_value") and dim.dim_value >= 0:
        return int(dim.dim_value)
    name = str(dim.dim_param)
    return None if not name or name.startswith("unk__") else name


def to_type(fact: Fact) -> TypeProto:
    if fact.element_type is None:
        return TypeProto.FromString(fact.container)
    return helper.make_tensor_type_proto(fact.element_type, fact.dims)


def without_sizes(kind: TypeProto) -> TypeProto:
    """A copy in which a tensor keeps only its rank, and one inside a container not even that."""
    inner = copy = TypeProto.FromString(kind.SerializeToString())
    while (field := inner.WhichOneof("value")) in ("sequence_type", "optional_type"):
        inner = getattr(inner, field).elem_type
    if inner is not copy and field == "tensor_type":
        inner.tensor_type.ClearField("shape")
    for dim in inner.tensor_type.shape.dim:
        dim.ClearField("value")
    return copy


def any_sizes(container: bytes) -> bytes:
    """The same container, of tensors with any shape."""
    return container and without_sizes(TypeProto.FromString(container)).SerializeToString()


def value_info(name: str, fact: Fact) -> ValueInfoProto:
    if fact.element_type is None:
        return ValueInfoProto(name=name)
    return helper.make_tensor_value_info(name, fact.element_type, named(fact.dims))
