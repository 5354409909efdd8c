"""An export as JSON, as a C header, or as hex for Verilog's `$readmemh`."""

import json
import textwrap
from collections.abc import Callable, Iterator

import numpy as np

from onnxlut.arithmetic.softmax.numpy_primitives import Array
from onnxlut.hardware.export import Constant, Export
from onnxlut.hardware.trace import Signal

_COLUMNS = 100


def to_json(export: Export) -> str:
    """A line for each field, since a line for each number would bury the constants."""
    fields = {**export.constants, **{array.name: array.values.tolist() for array in export.arrays}}
    lines = (f'  "{name}": {json.dumps(value, default=float)}' for name, value in fields.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def to_c(export: Export) -> str:
    prefix = export.prefix + ("_vector" if export.content == "vectors" else "")
    guard = f"{prefix}_H".upper()
    lines = [f"/* {_title(export)} */", f"#ifndef {guard}", f"#define {guard}", "", "#include <stdint.h>", ""]
    for name, value in export.constants.items():
        lines.append(f"#define {prefix.upper()}_{name.upper()} {_c_literal(value)}")
    for array in export.arrays:
        bits = max(8, 1 << (array.bits - 1).bit_length())
        shape = "".join(f"[{size}]" for size in array.values.shape)
        lines += ["", f"static const uint{bits}_t {prefix}_{array.name}{shape} = {{"]
        lines += [*_c_rows(array.values, "0x{:08x}" if array.name.endswith("_bits") else "{}"), "};"]
    return "\n".join([*lines, "", "#endif", ""])


def to_hex(export: Export) -> str:
    """One memory: the tables end to end, or a line of signals for each element of the vectors."""
    bits = max(array.bits for array in export.arrays)
    word = f"{{:0{(bits + 3) // 4}x}}".format
    lines = [f"// {_title(export)}", *(f"// {name} = {value!s}" for name, value in export.constants.items())]
    if export.content == "vectors":
        columns = np.stack(np.broadcast_arrays(*map(_by_element, export.arrays)), -1)
        body = [f"// {' '.join(array.name for array in export.arrays)}"]
        body += [" ".join(map(word, signals)) for signals in columns.reshape(-1, len(export.arrays)).tolist()]
        words = columns.size
    else:
        body, words = [], 0
        for array in export.arrays:
            body += [f"// {array.name}, from address {words}", *map(word, array.values.ravel().tolist())]
            words += array.values.size
    return "\n".join([*lines, f"// reg [{bits - 1}:0] {export.content} [0:{words - 1}];", *body, ""])


WRITERS: dict[str, Callable[[Export], str]] = {"json": to_json, "c": to_c, "hex": to_hex}


def _title(export: Export) -> str:
    return f"{export.title}, written by `onnxlut tables`."


def _by_element(signal: Signal) -> Array:
    return signal.values.astype(np.int64).reshape(len(signal.values), -1)


def _c_literal(value: Constant) -> str:
    if isinstance(value, np.float32):
        return f"{value:.8e}f"  # Nine digits tell every float32 from its neighbours.
    return json.dumps(value)


def _c_rows(values: Array, number: str) -> Iterator[str]:
    for row in np.atleast_2d(values).tolist():
        text = ", ".join(map(number.format, row))
        text = f"{{{text}}}," if values.ndim > 1 else text
        indent = " " * (3 + values.ndim)
        yield from textwrap.wrap(text, _COLUMNS, initial_indent="    ", subsequent_indent=indent)
