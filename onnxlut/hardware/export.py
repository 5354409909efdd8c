"""What goes into a file of tables or of vectors, whatever its format."""

from dataclasses import dataclass

import numpy as np

from onnxlut.arithmetic.softmax import Method
from onnxlut.arithmetic.softmax.numpy_primitives import Array
from onnxlut.hardware.trace import Signal, Trace

FORMAT_VERSION = 1

Constant = int | str | np.float32


@dataclass(frozen=True)
class Export:
    """`title` says what it is for, and `prefix` starts its names in C."""

    title: str
    prefix: str
    content: str  # "tables" or "vectors"
    constants: dict[str, Constant]
    arrays: list[Signal]


def tables(method: Method) -> Export:
    trace = Trace(method, np.zeros((1, 1), np.float32))
    constants: dict[str, Constant] = {
        "entry_bits": method.width,
        "one": method.one,
        "exponential_bits": method.peak.bit_length(),
        "exp_entries": method.exp_table.entries.size,
        "sum_entries": method.sum_table.entries.shape[-1],
        "table_bytes": method.table_bytes,
        "step": trace.step,
        "last_index": trace.last_index,
        "unit": trace.unit,
    }
    exp_table, sum_table = (table.entries for table in method.tables)
    arrays = [Signal("exp_table", method.width, exp_table), Signal("sum_table", method.width, sum_table)]
    return _of_softmax(method, "tables", _identity(method) | constants, arrays)


def vectors(method: Method, scores: Array) -> Export:
    rows, length = scores.shape
    constants = _identity(method) | {"rows": rows, "length": length}
    return _of_softmax(method, "vectors", constants, Trace(method, scores).signals)


def _of_softmax(method: Method, content: str, constants: dict[str, Constant], arrays: list[Signal]) -> Export:
    # Every setting is in the names, so that a program may include several headers.
    words = ["onnxlut", method.name, method.bits, method.sum_entries, method.overflow == "paper" and "paper"]
    prefix = "_".join(map(str, filter(None, words)))
    return Export(f"Softmax {content} for {method}", prefix, content, constants, arrays)


def _identity(method: Method) -> dict[str, Constant]:
    settings: dict[str, Constant] = {"method": method.name, "bits": method.bits, "overflow": method.overflow}
    return {"format_version": FORMAT_VERSION, **settings}
