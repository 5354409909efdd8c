"""A model's inputs and outputs, and making a feed fit them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import ModelProto, ValueInfoProto

from onnxlut.analysis.fact import declared
from onnxlut.analysis.facts import Facts
from onnxlut.analysis.sizes import Dims, named
from onnxlut.errors import InputError
from onnxlut.model.protos import stored_names, type_name
from onnxlut.model.scope import Scopes

Array = NDArray[Any]
Feed = dict[str, Array]


@dataclass(frozen=True)
class Port:
    name: str
    element_type: int | None
    dims: Dims | None

    @property
    def dtype(self) -> np.dtype[Any]:
        if type_name(self.element_type) is None:
            raise InputError(f"input {self.name!r} is not a tensor of a known type, so it cannot be fed")
        return np.dtype(onnx.helper.tensor_dtype_to_np_dtype(self.element_type or 0))

    def admits(self, shape: Dims | None) -> bool:
        if self.dims is None or shape is None:
            return True
        pairs = zip(self.dims, shape, strict=False)
        fixed_agree = all(a == b for a, b in pairs if isinstance(a, int) and isinstance(b, int))
        return len(shape) == len(self.dims) and fixed_agree

    def __str__(self) -> str:
        shape = "of any shape" if self.dims is None else shape_text(self.dims)
        return f"{type_name(self.element_type) or 'non-tensor'} {shape}"


def shape_text(dims: Dims) -> str:
    return f"[{', '.join('?' if size is None else str(size) for size in dims)}]"


def _port(info: ValueInfoProto) -> Port:
    fact = declared(info)
    return Port(info.name, fact.element_type, fact.dims)


def input_ports(model: ModelProto, with_defaults: bool = False) -> dict[str, Port]:
    """The inputs that must be fed, or also those that an initializer stands in for."""
    stored = set() if with_defaults else set(stored_names(model.graph))
    return {info.name: _port(info) for info in model.graph.input if info.name not in stored}


def output_ports(model: ModelProto) -> dict[str, Port]:
    return {info.name: _port(info) for info in model.graph.output}


def check_same_interface(original: ModelProto, rewritten: ModelProto) -> None:
    for kind, ports in (("input", input_ports), ("output", output_ports)):
        ours, theirs = ports(original), ports(rewritten)
        for name in (*ours, *theirs):
            if name not in ours or name not in theirs:
                which = "the original" if name in ours else "the rewritten model"
                raise InputError(f"the models' {kind}s differ: only {which} has {name!r}")
            a, b = ours[name], theirs[name]
            if kind == "output" and not a.admits(b.dims):  # The original's record may be out of date.
                scopes = Scopes(original)
                a = replace(a, dims=named(Facts(scopes)(scopes.main, name).dims))
            if a.element_type != b.element_type or not a.admits(b.dims):
                raise InputError(
                    f"the models' {kind}s differ: {name!r} is {a} in the original and {b} in the other"
                )


def fit(feed: Mapping[str, Any], model: ModelProto, label: str) -> Feed:
    """The arrays that the model takes, in its types. Raises where that would lose anything."""
    if missing := [name for name in input_ports(model) if name not in feed]:
        came = ", ".join(map(repr, feed)) or "nothing"
        raise InputError(
            f"{label} lacks the input {missing[0]!r} ({input_ports(model)[missing[0]]}); it has {came}"
        )
    ports = input_ports(model, with_defaults=True)
    return {name: _converted(np.asarray(feed[name]), ports[name], label) for name in ports if name in feed}


def _converted(array: Array, port: Port, label: str) -> Array:
    mismatch = (
        f"{label}: input {port.name!r} should be {port}, but is {array.dtype} {shape_text(array.shape)}"
    )
    if not port.admits(array.shape):
        raise InputError(mismatch)
    if array.dtype == port.dtype:
        return array
    if port.dtype.kind == "O" and array.dtype.kind == "U":
        return array.astype(object)
    if array.dtype.kind not in "biuf" or port.dtype.kind == "O":
        raise InputError(mismatch)
    with np.errstate(all="ignore"):
        converted = array.astype(port.dtype)
        returns = np.array_equal(converted.astype(array.dtype), array, equal_nan=array.dtype.kind == "f")
    # A negative number survives the trip through an unsigned type, but is not the same there.
    if not returns or not np.array_equal(converted < 0, array < 0):
        raise InputError(f"{mismatch}, and converting it would change its values")
    return converted
