"""Following a tensor's reference to a data file, without letting it reach other files."""

import math
import re
from pathlib import Path, PurePosixPath, PureWindowsPath

from onnx import TensorProto, helper

from onnxlut.errors import InputError
from onnxlut.model.files.weights import FileSlice
from onnxlut.model.protos import type_name


def locate(tensor: TensorProto, model_path: Path | None) -> FileSlice:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    if model_path is None:
        raise InputError(
            f"tensor {tensor.name!r} keeps its data in {location!r}, which a ModelProto cannot reach: "
            "pass the model's path, or load it with its external data"
        )
    path = _data_file(location, model_path)
    size = path.stat().st_size
    try:
        offset = int(entries.get("offset", 0))
        length = int(entries.get("length", 0))
    except ValueError:
        raise InputError(f"{model_path}: tensor {tensor.name!r} has a bad offset or length") from None
    length = length or _length(tensor, model_path)
    if offset < 0 or length < 0 or offset + length > size:
        raise InputError(
            f"external data file {path} is truncated: it has {size:,} bytes, and tensor {tensor.name!r} "
            f"wants {length:,} at offset {offset:,}"
        )
    return FileSlice(path, offset, length)


def _length(tensor: TensorProto, model_path: Path) -> int:
    """`length` may be left out or 0, and other tensors may follow in the file, so the shape has to tell."""
    name = TensorProto.DataType.Name(tensor.data_type) if type_name(tensor.data_type) else "UNDEFINED"
    if name in ("UNDEFINED", "STRING") or any(size < 0 for size in tensor.dims):
        raise InputError(
            f"{model_path}: tensor {tensor.name!r} has no length, and its type and shape give none"
        )
    # Types of under a byte are packed.
    packed = re.fullmatch(r"(?:U?INT|FLOAT)([2-7])(?:E\w+)?", name)
    bits = int(packed[1]) if packed else 8 * helper.tensor_dtype_to_np_dtype(tensor.data_type).itemsize
    return -(-math.prod(tensor.dims) * bits // 8)


def _data_file(location: str, model_path: Path) -> Path:
    if not isinstance(location, str) or not location or "\0" in location:
        raise InputError(f"{model_path} has external data with no usable location")
    # A model made on one system is read on another, so both spellings count.
    if any(p.anchor or ".." in p.parts for p in (PurePosixPath(location), PureWindowsPath(location))):
        raise InputError(f"{model_path}: external data path {location!r} leaves the model's folder")
    path = model_path.parent / location
    if not path.is_file():
        path = model_path.parent / location.replace("\\", "/")
    if not path.is_file():
        raise InputError(f"{model_path} needs the external data file {path}, which is missing")
    if not stays_inside(path, model_path):
        raise InputError(
            f"{model_path}: external data path {location!r} is a link that leaves the model's folder; "
            "copy the file there"
        )
    return path


def stays_inside(path: Path, model_path: Path) -> bool:
    """Whether `path`, with links followed, belongs to the model.

    A Hugging Face cache links each file under `snapshots/` to one under `blobs/`.
    """
    folder = model_path.parent.resolve()
    homes = [folder, model_path.resolve().parent]
    homes += [parent.parent / "blobs" for parent in folder.parents if parent.name == "snapshots"]
    target = path.resolve()
    return any(target.is_relative_to(home) for home in homes)
