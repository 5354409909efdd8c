"""Giving a graph's inputs the sizes that `--shape` names."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from onnx import GraphProto, ValueInfoProto

from onnxlut.analysis.fact import declared
from onnxlut.errors import InputError
from onnxlut.model.protos import stored_names


def fix_inputs(graph: GraphProto, shapes: Mapping[str, Sequence[int]]) -> list[str]:
    """A size spreads to every input with the same symbol. Returns the names that fit nothing."""
    stored = set(stored_names(graph))
    inputs = {i.name: i for i in graph.input if i.name not in stored and i.type.HasField("tensor_type")}
    symbols = {
        size for info in inputs.values() for size in declared(info).dims or () if isinstance(size, str)
    }
    named = {term.strip() for symbol in symbols for term in (symbol, *symbol.split("+"))}
    sizes: dict[str, set[int]] = defaultdict(set)
    unmatched = []
    for name, shape in shapes.items():
        if name in inputs:
            for symbol, size in _set_shape(inputs[name], shape):
                sizes[symbol].add(size)
        elif name in named and len(shape) == 1:
            sizes[name].add(shape[0])
        else:
            unmatched.append(name)
    # Exporters give one symbol to sizes that may differ, so one with two values spreads nowhere.
    agreed = {symbol: min(values) for symbol, values in sizes.items() if len(values) == 1}
    for dim in (dim for info in inputs.values() for dim in info.type.tensor_type.shape.dim):
        if dim.dim_param and (found := _size_of(dim.dim_param, agreed)) is not None:
            dim.dim_value = found
    return unmatched


def _set_shape(info: ValueInfoProto, shape: Sequence[int]) -> list[tuple[str, int]]:
    """Returns each symbol that it had, with its size."""
    dims = declared(info).dims
    pairs = list(zip(dims or (), shape, strict=False))
    if dims is not None and (len(dims) != len(shape) or any(isinstance(a, int) and a != b for a, b in pairs)):
        given, own = (" x ".join("?" if size is None else str(size) for size in s) for s in (shape, dims))
        raise InputError(f"--shape gives {info.name!r} the shape {given}, but it is {own or 'a scalar'}")
    tensor = info.type.tensor_type
    tensor.shape.Clear()
    tensor.shape.SetInParent()
    for size in shape:
        tensor.shape.dim.add(dim_value=size)
    return [(symbol, size) for symbol, size in pairs if isinstance(symbol, str)]


def _size_of(symbol: str, sizes: Mapping[str, int]) -> int | None:
    """A symbol may be a sum, such as `past_sequence_length + sequence_length`."""
    if symbol in sizes:
        return sizes[symbol]
    terms = [term.strip() for term in symbol.split("+")]
    if not any(term in sizes for term in terms):
        return None
    known = {term: int(term) for term in terms if term.isdecimal() and len(term) < 10} | dict(sizes)
    total = sum(known[term] for term in terms) if all(term in known for term in terms) else None
    return total if total is not None and total < 2**63 else None
