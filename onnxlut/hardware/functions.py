"""The tables and test vectors of the functions that `--no-divider` computes. Floats are their bits."""

from collections.abc import Sequence

import numpy as np

from onnxlut.arithmetic.floats.catalog import FUNCTIONS
from onnxlut.arithmetic.floats.numpy_floats import Floats, NumpyFloats
from onnxlut.choices import check_choice
from onnxlut.hardware.export import Constant, Export
from onnxlut.hardware.trace import Signal

FORMAT_VERSION = 1
ALL = "all"


def chosen(names: Sequence[str]) -> list[str]:
    for name in names:
        check_choice("function", name, (*FUNCTIONS, ALL))
    return [name for name in FUNCTIONS if name in names or ALL in names]


def tables(names: list[str]) -> Export:
    reading, bounds = NumpyFloats(), dict[str, Constant]()
    for name in names:
        reading.evaluate(FUNCTIONS[name].approximate, [1])
        bounds[f"{name}_relative_error"] = np.float32(FUNCTIONS[name].relative)
        bounds[f"{name}_absolute_error"] = np.float32(FUNCTIONS[name].absolute)
    read = reading.tables.values()
    size: dict[str, Constant] = {"table_bytes": sum(table.entries.nbytes for table in read)}
    return _export(names, "tables", size | bounds, [_bits(table.name, table.entries) for table in read])


def vectors(names: list[str], x: Floats) -> Export:
    outputs = [_bits(f"{n}_output", NumpyFloats().evaluate(FUNCTIONS[n].approximate, x)) for n in names]
    return _export(names, "vectors", {"rows": len(x), "length": x.shape[1]}, [_bits("input", x), *outputs])


def _bits(name: str, values: Floats) -> Signal:
    """Processors differ in the NaN that they make, so every one is written as the same."""
    return Signal(f"{name}_bits", 32, np.where(np.isnan(values), np.float32(np.nan), values).view(np.uint32))


def _export(names: list[str], content: str, constants: dict[str, Constant], arrays: list[Signal]) -> Export:
    identity: dict[str, Constant] = {"format_version": FORMAT_VERSION, "functions": " ".join(names)}
    label = [ALL] if len(names) == len(FUNCTIONS) else names
    title = f"{content.capitalize()} for {', '.join(label)}"
    return Export(title, "_".join(["onnxlut", *label]), content, identity | constants, arrays)
