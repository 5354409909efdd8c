"""A model with its large tensors held apart, so that graph work never copies or loads them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import GraphProto, ModelProto, TensorProto

from onnxlut.errors import InputError
from onnxlut.model.protos import bodies

SMALL_TENSOR_BYTES = 1024
_CHUNK_BYTES = 8 << 20


@dataclass(frozen=True)
class FileSlice:
    path: Path
    offset: int
    length: int

    def __len__(self) -> int:
        return self.length

    def chunks(self, size: int = _CHUNK_BYTES) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            file.seek(self.offset)
            for start in range(0, self.length, size):
                wanted = min(size, self.length - start)
                chunk = file.read(wanted)
                if len(chunk) < wanted:
                    raise InputError(f"{self.path} became shorter while it was being read")
                yield chunk

    def read(self) -> bytes:
        return b"".join(self.chunks(max(self.length, 1)))


Blob = bytes | FileSlice


def tensors(model: ModelProto) -> Iterator[TensorProto]:
    """Every dense tensor that the model stores."""
    for body in bodies(model):
        if isinstance(body, GraphProto):
            yield from body.initializer
        for node in body.node:
            for entry in node.attribute:
                if entry.HasField("t"):
                    yield entry.t
                yield from entry.tensors


def is_external(tensor: TensorProto) -> bool:
    return bool(tensor.data_location == TensorProto.EXTERNAL)


def point_at(tensor: TensorProto, **where: object) -> None:
    tensor.ClearField("raw_data")
    tensor.ClearField("external_data")
    tensor.data_location = TensorProto.EXTERNAL
    for key, value in where.items():
        tensor.external_data.add(key=key, value=str(value))


def embed(tensor: TensorProto, blob: Blob) -> None:
    tensor.ClearField("external_data")
    tensor.ClearField("data_location")
    tensor.raw_data = blob if isinstance(blob, bytes) else blob.read()


@dataclass
class Model:
    """`proto` marks each large tensor as external, with its place in `blobs` as its location."""

    proto: ModelProto
    blobs: list[Blob] = field(default_factory=list)
    path: Path | None = None
    data_files: set[Path] = field(default_factory=set)
    size: int = 0

    @property
    def label(self) -> str:
        return str(self.path) if self.path else "the model"

    def copy(self) -> "Model":
        proto = ModelProto()
        proto.CopyFrom(self.proto)
        return Model(proto, list(self.blobs), self.path, self.data_files, self.size)

    def detach(self, tensor: TensorProto, blob: Blob) -> None:
        if len(blob) < SMALL_TENSOR_BYTES:
            embed(tensor, blob)
        else:
            point_at(tensor, location=len(self.blobs))
            self.blobs.append(blob)

    def blob(self, tensor: TensorProto) -> Blob:
        return self.blobs[int(tensor.external_data[0].value)]

    def detached(self) -> list[TensorProto]:
        return [tensor for tensor in tensors(self.proto) if is_external(tensor)]

    def total_bytes(self) -> int:
        return int(self.proto.ByteSize()) + sum(len(self.blob(tensor)) for tensor in self.detached())

    def drop_unused_blobs(self) -> None:
        used = {int(tensor.external_data[0].value) for tensor in self.detached()}
        self.blobs = [blob if i in used else b"" for i, blob in enumerate(self.blobs)]

    def array(self, tensor: TensorProto) -> NDArray[Any]:
        try:
            if not is_external(tensor):
                return onnx.numpy_helper.to_array(tensor)
            blob = self.blob(tensor)
            data = blob if isinstance(blob, bytes) else blob.read()
            return np.frombuffer(data, onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type)).reshape(
                tensor.dims
            )
        except ValueError:
            raise InputError(f"{self.label} is corrupt: {tensor.name!r} does not fit its shape") from None

    def tensor(self, array: NDArray[Any], name: str) -> TensorProto:
        """A tensor to store in this model, with its data held apart if that is large."""
        kind = onnx.helper.np_dtype_to_tensor_dtype(array.dtype)
        tensor = TensorProto(name=name, dims=array.shape, data_type=kind)
        self.detach(tensor, array.tobytes())
        return tensor

    def whole(self) -> ModelProto:
        """An ordinary `ModelProto` that holds all its data."""
        copy = self.copy()
        for tensor in copy.detached():
            embed(tensor, self.blob(tensor))
        return copy.proto
