"""Tables and test vectors, for people who build the arithmetic in hardware or firmware."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from onnxlut.arithmetic.softmax import make_method
from onnxlut.arithmetic.softmax.numpy_primitives import Array
from onnxlut.choices import TABLE_FORMATS, check_choice
from onnxlut.errors import InputError
from onnxlut.hardware import export
from onnxlut.hardware import functions as float_functions
from onnxlut.hardware.export import Constant
from onnxlut.hardware.formats import WRITERS
from onnxlut.hardware.scores import read_scores, sample_arguments, sample_scores
from onnxlut.model.files.load import StrPath
from onnxlut.model.files.staging import check_text_outputs, write_text
from onnxlut.pipeline.plan import strings

_ROWS, _LENGTH = 16, 100


@dataclass(frozen=True)
class TablesResult:
    """`text` is the file of tables, and `constants` and `tables` are its fields.

    `vectors` holds the signals by name, and is empty unless a file of them was asked for.
    """

    text: str
    constants: dict[str, Constant]
    tables: dict[str, Array]
    vectors: dict[str, Array]
    path: Path | None
    vectors_path: Path | None


def tables(
    output: StrPath | None = None,
    *,
    method: str = "exp2",
    bits: int = 8,
    sum_entries: int | None = None,
    overflow: str = "shift",
    functions: Sequence[str] = (),
    format: str = "json",
    vectors: StrPath | None = None,
    rows: int | None = None,
    length: int | None = None,
    scores: StrPath | None = None,
) -> TablesResult:
    """The tables of a softmax method, or of `functions`. The options are those of `onnxlut tables`."""
    check_choice("format", format, TABLE_FORMATS)
    softmax = make_method(method, bits, sum_entries, overflow)
    names = float_functions.chosen(strings(functions, "functions"))
    if names and softmax != make_method():
        raise InputError("--method, --bits, --sum-entries and --overflow are for softmax, not --function")
    _check_sizes([size for size in (rows, length) if size is not None], vectors, scores)
    path, vectors_path, source = (None if name is None else Path(name) for name in (output, vectors, scores))
    check_text_outputs([file for file in (path, vectors_path) if file], [source] if source else [])

    signals = []
    if vectors_path:
        sample = partial(sample_arguments if names else sample_scores, rows or _ROWS, length or _LENGTH)
        x = read_scores(source) if source else sample()
        traced = float_functions.vectors(names, x) if names else export.vectors(softmax, x)
        write_text(vectors_path, WRITERS[format](traced))
        signals = traced.arrays
    found = float_functions.tables(names) if names else export.tables(softmax)
    text = WRITERS[format](found)
    if path:
        write_text(path, text)
    entries, values = ({array.name: array.values for array in arrays} for arrays in (found.arrays, signals))
    return TablesResult(text, found.constants, entries, values, path, vectors_path)


def _check_sizes(sizes: list[int], vectors: StrPath | None, scores: StrPath | None) -> None:
    if not all(type(size) is int and size > 0 for size in sizes):
        raise InputError("rows and length must be whole numbers, of 1 or more")
    if (sizes or scores) and vectors is None:
        raise InputError("--rows, --length and --scores are for --vectors FILE")
    if sizes and scores:
        raise InputError("--scores has a shape of its own, so --rows and --length cannot be given")
