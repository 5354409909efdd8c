"""Loading the hex of `onnxlut tables` in Icarus Verilog, and recomputing its vectors there."""

import json
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

from onnxlut.arithmetic.softmax import Method, make_method
from onnxlut.choices import BITS, METHODS, OVERFLOWS
from onnxlut.hardware import export
from onnxlut.hardware.formats import to_hex
from onnxlut.hardware.scores import sample_scores

_TESTBENCH = Path(__file__).with_name("testbench.v")
_PARAMETERS = ("method", "overflow", "entry_bits", "exponential_bits", "exp_entries", "sum_entries")
_ROWS, _LENGTH, _SIGNALS_CHECKED = 12, 150, 5
_SUCCESS = f"{_ROWS * _LENGTH * _SIGNALS_CHECKED} checked, 0 wrong"


def simulations(folder: Path) -> Iterator[tuple[str, str | None]]:
    """The name of each simulation, and its fault if it has one."""
    methods = [make_method(name, bits, None, o) for name in METHODS for bits in BITS for o in OVERFLOWS]
    for method in [*methods, make_method("rexp", 8, 512), make_method("lut2d", 16, 3)]:
        said = _simulate(method, folder)
        yield str(method), None if said == _SUCCESS else said
    said = _simulate(make_method(), folder, damaged=True)
    yield "a damaged table is noticed", None if re.fullmatch(r"\d+ checked, [1-9]\d* wrong", said) else said


def _simulate(method: Method, folder: Path, damaged: bool = False) -> str:
    """All that the simulator prints, which includes its warning when a file does not fit a memory."""
    tables = export.tables(method)
    text = to_hex(tables)
    (folder / "tables.hex").write_text(text.replace("\nff\n", "\nfe\n", 1) if damaged else text)
    (folder / "vectors.hex").write_text(to_hex(export.vectors(method, sample_scores(_ROWS, _LENGTH))))
    values = {name: tables.constants[name] for name in _PARAMETERS} | {"rows": _ROWS, "length": _LENGTH}
    flags = [f"-Ptestbench.{name.upper()}={json.dumps(value)}" for name, value in values.items()]
    subprocess.run(["iverilog", "-o", "simulation", *flags, str(_TESTBENCH)], cwd=folder, check=True)
    result = subprocess.run(["vvp", "simulation"], cwd=folder, capture_output=True, text=True, timeout=60)
    return (result.stdout + result.stderr).strip()
