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
    method: Method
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
    return Export(method, "tables", _identity(method) | constants, arrays)


def vectors(method: Method, scores: Array) -> Export:
    rows, length = scores.shape
    constants = _identity(method) | {"rows": rows, "length": length}
    return Export(method, "vectors", constants, Trace(method, scores).signals)


def _identity(method: Method) -> dict[str, Constant]:
    settings: dict[str, Constant] = {"method": method.name, "bits": method.bits, "overflow": method.overflow}
    return {"format_version": FORMAT_VERSION, **settings}
