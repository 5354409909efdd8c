"""python -m tools.accuracy.quantization_error FOLDER...: what quantization leaves of a text encoder's output.

Prints the signal-to-noise ratio in dB against the float model, over the tokens of tools/sentences.txt.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnxruntime as ort

import onnxlut
from onnxlut.arithmetic.noise import decibels
from tools.evaluation.runtime import SINGLE, Array, Model
from tools.evaluation.tasks.text import Tokenizer, read_lines

_THEIRS = {"scale_rows": False, "float_ends": False, "exclude": "*"}
_UNSATURATED = "The same, unsaturated"
FORMS: dict[str, dict[str, Any]] = {
    "ORT's arithmetic": _THEIRS,
    _UNSATURATED: _THEIRS,
    "Default": {},
    "`--reduce-range`": {"reduce_range": True},
    "`--backend fused`": {"backend": "fused"},
}
_BATCH = 4
_WITHOUT_VNNI = ("qemu-x86_64", "-cpu", "Haswell")
_IN_A_CHILD = """
import sys, numpy, pathlib
from tools.accuracy.quantization_error import states
numpy.save(sys.argv[3], states(*map(pathlib.Path, sys.argv[1:3])))
"""


def states(model: Path, export: Path) -> Array:
    options = ort.SessionOptions()
    if model.stem == _UNSATURATED:  # Slower products, with the sums that a CPU with VNNI gives.
        options.add_session_config_entry("session.x64quantprecision", "1")
    session, tokenizer = Model(model, options=options), Tokenizer(export)
    lines = read_lines(Path(__file__).parents[1] / "sentences.txt")
    feeds = [tokenizer.feeds(lines[start : start + _BATCH]) for start in range(0, len(lines), _BATCH)]
    return np.concatenate([session.first(feed)[feed["attention_mask"] == 1] for feed in feeds])


def _emulated(model: Path, export: Path) -> Array:
    output = model.with_suffix(".npy")
    command = [*_WITHOUT_VNNI, sys.executable, "-c", _IN_A_CHILD, str(model), str(export), str(output)]
    subprocess.run(command, check=True, capture_output=True)
    return np.asarray(np.load(output))


@click.command(help=__doc__)
@click.argument("exports", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--without-vnni", is_flag=True, help="Run the rewritten models on a Haswell CPU, under qemu.")
def main(exports: tuple[Path, ...], without_vnni: bool) -> None:
    click.echo(f"| Model | {' | '.join(FORMS)} |\n|---|{'--:|' * len(FORMS)}")
    for export in exports:
        expected, cells = states(export / SINGLE, export).astype(np.float64), []
        for name, options in FORMS.items():
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, f"{name}.onnx")
                onnxlut.rewrite(export / SINGLE, path, check=False, **options)
                noise = (_emulated if without_vnni else states)(path, export) - expected
            cells.append(f"{decibels(np.square(expected).sum(), np.square(noise).sum()):.1f}")
        click.echo(f"| {export.name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
