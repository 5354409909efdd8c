"""Feeds from a text file and a Hugging Face `tokenizer.json`."""

import json
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from onnx import ModelProto

from onnxlut.errors import InputError, cause_of
from onnxlut.inputs.caches import Caches
from onnxlut.inputs.embeddings import find_embeddings
from onnxlut.inputs.interface import Feed, Port
from onnxlut.inputs.shapes import CACHE_SWITCH, Shapes, Sizes, is_cache
from onnxlut.model.files.text import read_json, read_lines

T = TypeVar("T")

# For a model with no table of positions, such as T5, when the tokenizer sets no limit either.
DEFAULT_LONGEST = 512


def text_feeds(path: Path, tokenizer: Path, model: ModelProto, shapes: Shapes) -> Iterator[Feed]:
    """One line a feed. With a shape, running text is cut into windows of that shape instead."""
    ports, longest = Caches(model).ports(shapes), find_embeddings(model).positions
    ids = _token_port(ports)
    batch, length = (size if isinstance(size, int) else None for size in ids.dims or (None, None))
    if shapes:
        batch, length = Sizes(ports, shapes, longest, cached=False).shape(ids)
    if batch == 0 or length == 0:
        raise InputError(f"input {ids.name!r} has no room for tokens")
    settings = read_json(tokenizer)
    encode = _encoder(settings, tokenizer, None if shapes else length or longest, truncate=not shapes)
    lines = (unicodedata.normalize("NFC", line).strip().strip("\ufeff") for line in read_lines(path))
    rows: Iterable[list[int]] = filter(None, map(encode, filter(None, lines)))
    if shapes and length:
        rows = _groups(chain.from_iterable(rows), length)
    for group in _groups(rows, batch or 1):
        group += group[-1:] * ((batch or 1) - len(group))
        yield _feed(ports, ids, group, length or max(map(len, group)), settings)


def _groups(items: Iterable[T], size: int) -> Iterator[list[T]]:
    iterator = iter(items)
    while group := list(islice(iterator, size)):
        yield group


def _token_port(ports: dict[str, Port]) -> Port:
    integers = [port for port in ports.values() if port.dtype.kind in "iu" and len(port.dims or (1, 1)) == 2]
    helpers = ("mask", "type", "segment", "position")
    tokens = [port for port in integers if not any(word in port.name.lower() for word in helpers)]
    if not tokens:
        raise InputError("the model has no input for token ids, so it cannot take text")
    return ports.get("input_ids", tokens[0])


def _encoder(settings: Any, path: Path, longest: int | None, truncate: bool) -> Callable[[str], list[int]]:
    try:
        from tokenizers import Tokenizer
    except ImportError:
        raise InputError("text inputs need the tokenizers package: install onnxlut[text]") from None
    try:
        limits = [longest, (settings.get("truncation") or {}).get("max_length")]
        limit = min(filter(None, limits), default=DEFAULT_LONGEST)
        truncation = {"direction": "Right", "max_length": limit, "strategy": "LongestFirst", "stride": 0}
        changed = settings | {"padding": None, "truncation": truncation if truncate else None}
        tokenizer: Any = Tokenizer.from_str(json.dumps(changed))
        # From tokenizers 1.0, only a compiled tokenizer encodes.
        tokenizer = tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer
    except Exception as error:  # tokenizers raises a bare Exception.
        raise InputError(f"{path} is not a tokenizer.json: {cause_of(error)}") from None

    def encode(line: str) -> list[int]:
        try:
            return list(tokenizer.encode(line).ids)
        except Exception as error:
            raise InputError(f"{path} cannot encode the line {line[:40]!r}: {cause_of(error)}") from None

    return encode


def _feed(ports: dict[str, Port], ids: Port, rows: list[list[int]], length: int, settings: Any) -> Feed:
    padding = settings.get("padding")
    pad_id = padding.get("pad_id", 0) if isinstance(padding, dict) else 0
    tokens = np.array([row + [pad_id] * (length - len(row)) for row in rows])
    positions = np.broadcast_to(np.arange(length), tokens.shape)
    sizes = Sizes(ports, {ids.name: tokens.shape}, None, cached=False)
    feed = {}
    for name, port in ports.items():
        if port is ids or name == "decoder_input_ids":
            feed[name] = tokens
        elif "mask" in name.lower():
            feed[name] = positions < np.array([[len(row)] for row in rows])
        elif "position" in name.lower():
            feed[name] = positions if len(port.dims or (1, 1)) == 2 else positions[0]
        elif any(word in name.lower() for word in ("type", "segment")):
            feed[name] = np.zeros_like(tokens)
        elif is_cache(port) or name == CACHE_SWITCH:
            feed[name] = np.zeros(sizes.shape(port), port.dtype)
        else:
            raise InputError(f"text cannot fill the input {name!r} ({port}): give .npz samples instead")
    return feed
