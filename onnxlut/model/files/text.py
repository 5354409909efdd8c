"""Reading text and JSON as people and their editors save them."""

import codecs
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from onnxlut.errors import InputError, cause_of

MAX_JSON_BYTES = 1 << 30
MAX_LINE_CHARACTERS = 1 << 24

# UTF-32's marks start with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows as a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def read_lines(path: Path) -> Iterator[str]:
    """The file's lines, one at a time, with every kind of line end as a newline."""
    try:
        with path.open("rb") as raw:
            encoding = _encoding(raw.read(512))
        errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
        with path.open(encoding=encoding, errors=errors) as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS), ""), 1):
                try:
                    line.encode()
                except UnicodeEncodeError:
                    raise InputError(f"{path}, line {number}, is not UTF-8: save it as UTF-8") from None
                yield line
    except UnicodeError:
        raise InputError(f"{path} is not valid {encoding} text: save it as UTF-8") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {cause_of(error)}") from None


def read_text(path: Path) -> str:
    if path.is_file() and path.stat().st_size > MAX_JSON_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_JSON_BYTES >> 30} GB for JSON")
    return "".join(read_lines(path))


def parse_json(text: str, label: str) -> Any:
    try:
        return json.loads(text)
    except RecursionError:
        raise InputError(f"{label} nests too deeply to be read") from None
    except ValueError as error:
        raise InputError(f"{label} is not valid JSON: {error}") from None


def read_json(path: Path) -> Any:
    return parse_json(read_text(path), str(path))


def to_json(document: object) -> str:
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def printable(text: object) -> str:
    """`text` with control and direction characters spelled out, so a name cannot steer a display."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))
