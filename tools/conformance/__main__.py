"""python -m tools.conformance: print the matrix of docs/runtimes.md, and exit 1 if a cell is worse."""

import os
import sys
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import click
import onnx

import onnxlut
from models.recipes import build
from tools.conformance import cases, command_line, verilog
from tools.conformance.install import HOME, RKNN_PYTHON, install
from tools.conformance.jobs import Tensors, run_jobs, write_job
from tools.conformance.verdicts import (
    CLOSE,
    COMPILERS,
    RUNTIMES,
    SAME,
    Array,
    Bound,
    Verdict,
    is_acceptable,
    judge,
)

_ROWS = (*cases.EXACT_ROWS, *cases.OTHER_ROWS)
_WORKERS = 2

Column = dict[str, list[tuple[str, Verdict]]]  # By row: the name of each case, and its verdict on a feed.


@dataclass
class Job:
    name: str
    folder: Path
    rows: list[str]  # The row that each feed counts toward.
    expected: list[Array]
    original: Sequence[Array | Bound | None]


def _prepare(case: cases.Case, folder: Path) -> Job:
    folder.mkdir()
    onnx.save(case.model, folder / "model.onnx")
    feeds = [feed for _, feed in case.feeds]
    write_job(folder, case.model.graph.output[0].name, feeds)
    bounds = [Bound(case.function, feed["x"]) if case.function else None for feed in feeds]
    original = _outputs(case.original, feeds) if case.original else bounds
    return Job(case.name, folder, [row for row, _ in case.feeds], _outputs(case.model, feeds), original)


def _outputs(model: onnx.ModelProto, feeds: list[Tensors]) -> list[Array]:
    session = onnxlut.session(model, threads=1)
    return [session.run(None, feed)[0] for feed in feeds]


def _column(runtime: str, jobs: list[Job]) -> Column:
    print(f"Running on {RUNTIMES[runtime]}", file=sys.stderr)
    if runtime == "ncnn":  # Its converter is slow, and one model in each carry shows what it lacks.
        rows = (cases.CONTROL, cases.NARROW, cases.FLOAT_CARRY)
        jobs = [next(job for job in jobs if row in job.rows) for row in rows]
    if runtime in COMPILERS:
        jobs = [job for job in jobs if job.rows[0] in COMPILERS[runtime]]
    column: Column = defaultdict(list)
    for job, outputs in zip(jobs, run_jobs(runtime, [job.folder for job in jobs]), strict=True):
        for row, expected, found, original in zip(job.rows, job.expected, outputs, job.original, strict=True):
            column[row].append((job.name, judge(expected, found, original, runtime)))
    return column


def _print_matrix(columns: dict[str, Column]) -> list[bool]:
    """Returns whether each cell that was run is acceptable."""
    print(f"| | {' | '.join(RUNTIMES[runtime] for runtime in columns)} |\n|{'---|' * (len(columns) + 1)}")
    acceptable, notes = [], []
    for row in (row for row in _ROWS if any(column[row] for column in columns.values())):
        cells = []
        for runtime, column in columns.items():
            if not column[row]:
                cells.append("not run")
                continue
            name, worst = max(column[row], key=lambda entry: entry[1].badness)
            acceptable.append(is_acceptable(row, runtime, worst))
            cells.append(worst.detail if worst.kind == CLOSE else worst.kind)
            if worst.kind not in (SAME, CLOSE):
                heading = "Known limit" if acceptable[-1] else "FAILED"
                notes.append(f"{heading}: {row}, on {RUNTIMES[runtime]} ({name}): {worst.detail}")
        print(f"| {row} | {' | '.join(cells)} |")
    print("", *notes, sep="\n")
    return acceptable


@click.command(help=__doc__)
@click.option(
    "--runtime",
    "runtimes",
    multiple=True,
    type=click.Choice(list(RUNTIMES)),
    help=f"[default: all; rknn if {RKNN_PYTHON} is set]",
)
@click.option("--minilm", type=click.Path(exists=True, path_type=Path), help="[default: download it]")
def main(runtimes: tuple[str, ...], minilm: Path | None) -> None:
    usable = tuple(name for name in RUNTIMES if name != "rknn" or RKNN_PYTHON in os.environ)
    chosen = runtimes or usable
    if not set(chosen) <= set(usable):
        raise click.UsageError(f"set {RKNN_PYTHON} to a Python that has rknn-toolkit2")
    install()
    if minilm is None:
        minilm = HOME / "minilm"
        if not (minilm / "model.onnx").exists():
            build("minilm", minilm)
    with tempfile.TemporaryDirectory(dir=HOME) as work, ThreadPoolExecutor(_WORKERS) as pool:
        simulated = pool.submit(lambda: list(verilog.simulations(Path(work))))
        verified = pool.submit(lambda: list(command_line.checks(Path(work))))
        others = (
            cases.softmax_cases(),
            cases.function_cases(),
            cases.small_cases(),
            cases.minilm_cases(minilm),
        )
        every_case = chain(cases.edge_cases(), *(() if set(chosen) <= set(COMPILERS) else others))
        jobs = [_prepare(case, Path(work, str(number))) for number, case in enumerate(every_case)]
        columns = dict(zip(chosen, pool.map(lambda runtime: _column(runtime, jobs), chosen), strict=True))
    print(f"{len(jobs)} models and {sum(len(job.expected) for job in jobs)} feeds, against ONNX Runtime\n")
    passes = _print_matrix(columns)
    for title, checks in ("Icarus Verilog", simulated.result()), ("verify --runtime", verified.result()):
        passes += [fault is None for _, fault in checks]
        print(
            f"{title}: {len(checks)} checks",
            *(f"FAILED: {n}: {f}" for n, f in checks if f is not None),
            sep="\n",
        )
    print(f"{sum(passes)} passed, {len(passes) - sum(passes)} failed")
    sys.exit(0 if all(passes) else 1)


if __name__ == "__main__":
    main()
