"""Feeds stored as arrays: NumPy's files, ONNX's test data and Polygraphy's JSON. Never a pickle."""

import base64
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import ijson
import numpy as np
import onnx
from google.protobuf.message import DecodeError

from onnxlut.errors import InputError, cause_of
from onnxlut.inputs.interface import Array, Feed
from onnxlut.model.files.text import MAX_JSON_BYTES, read_json, read_lines

MAX_FEED_BYTES = 8 << 30
_BROKEN = (ValueError, EOFError, OverflowError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error)


def natural_order(path: Path) -> list[tuple[int, str]]:
    return [(int(p), "") if p.isdecimal() else (-1, p) for p in re.split(r"(\d+)", path.name)]


def _array(file: IO[bytes], label: str) -> Array:
    try:
        return np.lib.format.read_array(file, allow_pickle=False)
    except MemoryError:
        raise InputError(f"{label} claims to hold more than fits in memory") from None
    except _BROKEN as error:
        if "pickle" in str(error):
            raise InputError(
                f"{label} holds Python objects, and a pickle is never loaded: save plain arrays"
            ) from None
        raise InputError(f"{label} is not a NumPy array: {cause_of(error)}") from None


def read_npy(path: Path) -> Array:
    with path.open("rb") as file:
        return _array(file, str(path))


def read_npz(path: Path) -> Feed:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_FEED_BYTES:
                raise InputError(
                    f"{path} unpacks to over {MAX_FEED_BYTES >> 30} GB, the limit for one sample"
                )
            feed = {}
            for name in archive.namelist():
                with archive.open(name) as file:
                    feed[name.removesuffix(".npy")] = _array(file, f"{path}: {name}")
            return feed
    except (zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"{path} is not an .npz file, or is truncated: {cause_of(error)}") from None


def read_test_data_set(folder: Path, input_names: list[str]) -> Feed:
    """A tensor with no name of an input goes to the input with its number."""
    feed = {}
    for path in sorted(folder.glob("input_*.pb"), key=natural_order):
        try:
            tensor = onnx.TensorProto.FromString(path.read_bytes())
            if tensor.data_location == onnx.TensorProto.EXTERNAL:
                raise ValueError("its data is in another file")
            array = onnx.numpy_helper.to_array(tensor)
        except (DecodeError, ValueError, TypeError, KeyError) as error:
            raise InputError(f"{path} is not an ONNX tensor: {cause_of(error)}") from None
        number = path.stem.removeprefix("input_")
        by_number = tensor.name not in input_names and number.isdecimal() and int(number) < len(input_names)
        feed[input_names[int(number)] if by_number else tensor.name] = array
    return feed


def read_polygraphy(path: Path) -> Iterator[Feed]:
    for number, entry in enumerate(_json_items(path), 1):
        if not isinstance(entry, dict):
            raise InputError(f"{path}: item {number} should map input names to arrays, as Polygraphy's do")
        if entry.get("polygraphy_class") == "IterationResult" and isinstance(entry.get("outputs"), dict):
            entry = entry["outputs"]
        yield {
            name: _json_array(value, f"{path}: {name!r} of item {number}") for name, value in entry.items()
        }


def _json_array(value: Any, label: str) -> Array:
    if isinstance(value, dict) and "values" in value:
        value = value["values"]
    try:
        if isinstance(value, dict):
            return _array(io.BytesIO(base64.b64decode(value["array"], validate=True)), label)
        return np.array(value)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{label} is neither one of Polygraphy's NumPy arrays nor a list of numbers"
        ) from None


def _json_items(path: Path) -> Iterator[Any]:
    """The items of a JSON list, read one at a time. A lone object counts as a list of one."""
    done = 0
    try:
        for item in _streamed(path):
            yield item
            done += 1
    except ijson.JSONError:
        # Python's reader also takes the NaN and Infinity that it writes, and says where a fault is.
        document = read_json(path)
        yield from document[done:] if isinstance(document, list) else [document][done:]


def _streamed(path: Path) -> Iterator[Any]:
    lines = (line.encode() for line in read_lines(path))
    first = next((line for line in lines if line.strip()), b" ")
    items, pending = ijson.sendable_list(), 0
    parser = ijson.items_coro(items, "item" if first.lstrip().startswith(b"[") else "", use_float=True)
    for line in chain([first], lines):
        parser.send(line)
        pending = 0 if items else pending + len(line)
        if pending > MAX_JSON_BYTES:
            raise InputError(f"{path} has an item over the limit of {MAX_JSON_BYTES >> 30} GB")
        yield from items
        items.clear()
    parser.close()
    yield from items
