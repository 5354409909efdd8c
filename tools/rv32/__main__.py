"""python -m tools.rv32 [MODEL --shape NAME=1x16]: run a transformer on a RISC-V core with no divider.

It rewrites MODEL, or a small encoder, and compiles it to C and then for RV32. It exits 1 unless that program
is free of division, runs on that core and agrees with ONNX Runtime, and the original model needs a divider.
It installs a cross-compiler and qemu with apt-get if they are missing.
"""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click
import numpy as np
import onnx

import onnxlut
from onnxlut.inputs.synthetic import synthetic_feeds
from tools import small_models
from tools.common.pages import table
from tools.rv32.program import HOME, Array, Program, install

# Sums in another order move a few table indices and 8-bit values by one, so the bits may differ.
# The program's error against the original may exceed that of the same model in ONNX Runtime by this much.
_MOST_LOSS_DB = 1.5
_COLUMNS = (
    "Model",
    "Divide instructions",
    "Calls that divide",
    "With no divider",
    "Instructions run",
    "SQNR, dB",
    "SQNR in ORT",
)


def _sqnr(expected: Array, found: Array) -> float:
    noise = np.square(expected - found, dtype=np.float64).sum()
    return float(10 * np.log10(np.square(expected, dtype=np.float64).sum() / max(noise, 1e-300)))


def _rewrite(model: Path, output: Path, *options: str) -> Path:
    command = [sys.executable, "-m", "onnxlut", "rewrite", str(model), "-o", str(output), *options]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    return output


def _row(title: str, path: Path, original: Path, feed: dict[str, Array]) -> tuple[list[object], bool, bool]:
    """A line of the table, whether the program is free of division, and whether it gives the right result."""
    program = Program(path, path.with_suffix(""))
    divides, routines = program.divide_instructions(), program.hard_routines()
    without = program.run(feed, divider=False)
    run = without or program.run(feed, divider=True)
    assert run is not None
    exact, in_ort = (onnxlut.session(model, threads=1).run(None, feed)[0] for model in (original, path))
    found = run.outputs[0]
    agrees = _sqnr(exact, found) >= min(_sqnr(exact, in_ort) - _MOST_LOSS_DB, 80)
    cells = [title, divides, ", ".join(routines) or "none", "runs" if without else "crashes"]
    cells.append(f"{run.instructions:,}" + ("" if without else ", with a divider"))
    cells += [f"{min(_sqnr(exact, y), 150):.1f}" for y in (found, in_ort)]
    return cells, bool(without) and not divides and not routines, agrees


@click.command(help=__doc__)
@click.argument("model", required=False, type=click.Path(exists=True, path_type=Path))
@click.option("--shape", "shapes", multiple=True, default=["input_ids=1x8"], show_default=True)
@click.option("--float", "float_too", is_flag=True, help="Also run it with float weights.")
def main(model: Path | None, shapes: tuple[str, ...], float_too: bool) -> None:
    install()
    fixed = [word for shape in shapes for word in ("--shape", shape)]
    with tempfile.TemporaryDirectory(dir=HOME) as name, ThreadPoolExecutor(2) as pool:
        work = Path(name)
        if model is None:
            onnx.save(small_models.encoder(layers=1), model := work / "encoder.onnx")
        # The compiler needs fixed shapes for the original too, and nothing else about it changes.
        forms = {"Original": ["--no-quantize", "--exclude", "*"], "`--no-divider`": ["--no-divider"]}
        forms |= {"`--no-divider --no-quantize`": ["--no-divider", "--no-quantize"]} if float_too else {}
        paths = [_rewrite(model, work / f"{n}.onnx", *fixed, *form) for n, form in enumerate(forms.values())]
        feed = next(synthetic_feeds(onnx.load(paths[0]), {}, count=1))
        rows = list(pool.map(lambda title, path: _row(title, path, paths[0], feed), forms, paths))
    print(table(_COLUMNS, (line for line, _, _ in rows)))
    checks = {"the original needs a divider": not rows[0][1]}
    checks["the rewritten model does not"] = all(free for _, free, _ in rows[1:])
    checks["every program agrees with ONNX Runtime"] = all(agrees for _, _, agrees in rows)
    print(*(f"{'ok' if holds else 'FAILED'}: {check}" for check, holds in checks.items()), sep="\n")
    sys.exit(0 if all(checks.values()) else 1)


if __name__ == "__main__":
    main()
