"""Writing a model, with its weights inside or in one data file."""

import os
from pathlib import Path

from onnxlut.errors import InputError
from onnxlut.model.files.load import PROTOBUF_LIMIT, StrPath
from onnxlut.model.files.weights import Model, point_at

# Runtimes map a large tensor straight from the file when it starts on a page.
_PAGE = 4096
_ALIGNMENT = 64


def default_output(source: Path) -> Path:
    """`bert.onnx` gives `bert.lut.onnx`, and the folder `t5` gives `t5.lut`."""
    if source.is_dir():
        folder = source if source.name not in ("", "..") else source.resolve()
        return folder.parent / f"{folder.name}.lut"
    return source.with_name(f"{source.stem}.lut{source.suffix or '.onnx'}")


def output_path(source: Path | None, output: StrPath | None) -> Path | None:
    """Where a rewrite goes. For one model, `output` may name the folder to put it in."""
    if output is None:
        return source and default_output(source)
    path = Path(output)
    if source and source.is_dir():
        return path
    if path.is_dir() or os.fspath(output).endswith(("/", os.sep)):
        return path / default_output(source or Path("model.onnx")).name
    if path.suffix.lower() == ".ort":
        raise InputError(f"the output is an .onnx file, not {path.name}; `onnxlut mobile` makes .ort from it")
    return path


def data_path(model_path: Path) -> Path:
    return model_path.with_name(model_path.name + ".data")


def save(model: Model, path: Path, external_data: bool | None = None) -> int:
    """Write `model` and return the bytes written.

    Weights go to a data file when asked, when they came from one, and always above 2 GB.
    """
    wanted = bool(model.data_files) if external_data is None else external_data
    if model.detached() and (wanted or model.total_bytes() > PROTOBUF_LIMIT):
        return _save_with_data_file(model.copy(), path)
    return path.write_bytes(model.whole().SerializeToString(deterministic=True))


def _save_with_data_file(model: Model, path: Path) -> int:
    data_file = data_path(path)
    with data_file.open("wb") as file:
        for tensor in model.detached():
            blob = model.blob(tensor)
            file.write(bytes(-file.tell() % (_PAGE if len(blob) >= 1 << 20 else _ALIGNMENT)))
            point_at(tensor, location=data_file.name, offset=file.tell(), length=len(blob))
            file.writelines([blob] if isinstance(blob, bytes) else blob.chunks())
        data_bytes = file.tell()
    return data_bytes + path.write_bytes(model.proto.SerializeToString(deterministic=True))
