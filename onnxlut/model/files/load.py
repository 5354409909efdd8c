"""Reading a model, which is untrusted."""

import os
from collections.abc import Iterator
from pathlib import Path

from google.protobuf.message import DecodeError
from onnx import GraphProto, ModelProto, TensorProto

from onnxlut.errors import InputError, cause_of
from onnxlut.model.files.external import locate
from onnxlut.model.files.sniff import other_format
from onnxlut.model.files.validate import TOO_DEEP, validate
from onnxlut.model.files.weights import Model, embed, is_external, tensors
from onnxlut.model.protos import bodies

PROTOBUF_LIMIT = 2**31 - 1

StrPath = str | os.PathLike[str]
ModelSource = StrPath | ModelProto


def load(source: ModelSource) -> Model:
    """Read a path, or copy a `ModelProto`. External data stays on disk."""
    try:
        model = Model(source) if isinstance(source, ModelProto) else _read(Path(source))
        validate(model.proto, model.label)
        if model.path is None:
            model = model.copy()
        _hold_weights_apart(model)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or 'the model'}: {cause_of(error)}") from None
    # The parsed message keeps its memory until it is dropped, and the copy holds no weights.
    model = model.copy()
    model.size = model.size or model.total_bytes()
    return model


def _read(path: Path) -> Model:
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if not path.is_file():
        raise InputError(f"{path} is {'a folder' if path.is_dir() else 'not a file'}; give one .onnx file")
    size = path.stat().st_size
    with path.open("rb") as file:
        if words := other_format(file.read(512)):
            raise InputError(f"{path} {words}")
    if size > PROTOBUF_LIMIT:
        raise InputError(f"{path} is over 2 GB, which no ONNX file can be: large models use external data")
    try:
        return Model(ModelProto.FromString(path.read_bytes()), path=path, size=size)
    except DecodeError as error:
        if "depth" in str(error).lower():
            raise InputError(f"{path} {TOO_DEEP}") from None
        raise InputError(f"{path} is truncated, corrupt or not an ONNX model: it does not parse") from None


def _hold_weights_apart(model: Model) -> None:
    external = [tensor for tensor in tensors(model.proto) if is_external(tensor)]
    graphs = [body for body in bodies(model.proto) if isinstance(body, GraphProto)]
    inline = [t for graph in graphs for t in graph.initializer if not is_external(t)]
    for tensor in external:
        data = locate(tensor, model.path)
        model.data_files.add(data.path)
        model.detach(tensor, data)
    for tensor in _sparse_parts(graphs):
        if is_external(tensor):
            data = locate(tensor, model.path)
            model.data_files.add(data.path)
            embed(tensor, data)
    for tensor in inline:
        if tensor.HasField("raw_data"):
            model.detach(tensor, tensor.raw_data)
    model.size += sum(path.stat().st_size for path in model.data_files)


def _sparse_parts(graphs: list[GraphProto]) -> Iterator[TensorProto]:
    for graph in graphs:
        for sparse in graph.sparse_initializer:
            yield from (sparse.values, sparse.indices)
