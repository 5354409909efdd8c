"""python -m tools.evaluation --data DIR: export, rewrite, score, and write the tables."""

import shutil
import sys
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import click
from rich.console import Console
from rich.progress import Progress, TaskID

import onnxlut
from tools.common.pages import refresh
from tools.common.timing import processor
from tools.evaluation import cells, page, plots, targets
from tools.evaluation.building import export
from tools.evaluation.running import choose_rows, run_study
from tools.evaluation.studies import STUDIES
from tools.evaluation.tasks.base import Setting

_FOLDER = click.Path(file_okay=False, path_type=Path)
_PACKAGES = ("onnxruntime", "sacrebleu", "pycocotools", "scikit-learn", "jiwer")


@click.command(context_settings={"show_default": True})
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The labelled sets, laid out as docs/evaluation.md says. Without it, only the tables are redrawn.",
)
@click.option("--task", "tasks", type=click.Choice(list(STUDIES)), multiple=True, help="[default: all]")
@click.option("--row", "patterns", metavar="GLOB", multiple=True, default=["*"], help="Such as 'exp2-8*'.")
@click.option("--checkpoint", help="Another model of the same kind, for the chosen tasks.")
@click.option("--examples", type=click.IntRange(min=2), help="[default: as in docs/results.md]")
@click.option("--threads", type=click.IntRange(min=1), default=1)
@click.option("--models", type=_FOLDER, default="build/models", help="Where exports are kept.")
@click.option("--export-python", default=sys.executable, help="An interpreter with models/requirements.txt.")
@click.option("--cache", type=_FOLDER, default="build/evaluation/cache")
@click.option(
    "-o", "--output", type=_FOLDER, default="build/evaluation", help="For results, tables and plots."
)
@click.option(
    "--page",
    "page_path",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A Markdown page whose marked tables to refresh.",
)
def main(
    data: Path | None,
    tasks: tuple[str, ...],
    patterns: tuple[str, ...],
    checkpoint: str | None,
    examples: int | None,
    threads: int,
    models: Path,
    export_python: str,
    cache: Path,
    output: Path,
    page_path: Path | None,
) -> None:
    """Score real models before and after `onnxlut rewrite`. An interrupted run resumes."""
    chosen = {name: rows for name in tasks or STUDIES if (rows := choose_rows(STUDIES[name], patterns))}
    if not chosen:
        raise click.UsageError(f"no row matches {' or '.join(patterns)}")
    if checkpoint and len({STUDIES[name].recipe for name in chosen}) > 1:
        raise click.UsageError("--checkpoint is for one kind of model: choose it with --task")
    if data is None and cells.read_stored(output / "results.json") is None:
        raise click.UsageError(f"--data is needed, since {output} holds no results to redraw")
    if data and "speech" in chosen and not shutil.which("espeak-ng"):
        raise click.UsageError(
            "the speech task needs espeak-ng: install it, or choose other tasks with --task"
        )

    if data:
        with Progress(console=Console(stderr=True)) as progress:
            bar = progress.add_task("")
            for name, rows in chosen.items():
                study = STUDIES[name]
                try:
                    folder = export(study.recipe, models, export_python, data, checkpoint)
                    scratch = cache / (f"{name}--{folder.name}" if checkpoint else name)
                    setting = Setting(data, folder, scratch, examples or study.examples, threads)
                    entry = run_study(study, rows, setting, partial(_show, progress, bar, name))
                except (onnxlut.OnnxlutError, OSError, ValueError) as error:
                    raise click.UsageError(f"{name}: {error}") from error
                _record(output / "results.json", name, {**entry, "environment": _environment()})
    _publish(output, page_path)


def _show(progress: Progress, bar: TaskID, study: str, row: str, done: int, total: int | None) -> None:
    if total is None and not progress.console.is_terminal:
        progress.console.print(f"{study}: {row}", markup=False)
    progress.update(bar, description=f"{study}: {row}", completed=done, total=total)


def _record(path: Path, name: str, entry: dict[str, Any]) -> None:
    """Replace the rows that were run. The others stay, unless they are of another model or other examples."""
    studies = (cells.read_stored(path) or {}).get("studies", {})
    earlier = studies.get(name, {})
    same = all(earlier.get(key) == entry[key] for key in ("model", "examples"))
    rows = {**(earlier["rows"] if same else {}), **entry["rows"]}
    studies[name] = entry | {
        "rows": {row.name: rows[row.name] for row in STUDIES[name].rows if row.name in rows}
    }
    cells.store(path, {"studies": {key: studies[key] for key in STUDIES if key in studies}}, indent=1)


def _publish(output: Path, page_path: Path | None) -> None:
    studies = (cells.read_stored(output / "results.json") or {})["studies"]
    plots.draw(studies, output)
    tables = page.tables(studies)
    if page_path:
        page_path.write_text(refresh(page_path.read_text(encoding="utf-8"), tables), encoding="utf-8")
    else:
        tables |= {name: page.every_row(study) for name, study in studies.items()}
        text = "\n".join(f"## {name}\n\n{table}\n" for name, table in tables.items())
        (output / "tables.md").write_text(text, encoding="utf-8")
    click.echo(tables["headline"])
    for check in targets.check(studies):
        if not check.met:
            click.echo(f"Missed on {check.study}: {check.target} ({check.loss['value']:.2f})")


def _environment() -> dict[str, str]:
    return {
        "cpu": processor(),
        "onnxlut": onnxlut.__version__,
        **{package: version(package) for package in _PACKAGES},
    }


if __name__ == "__main__":
    main()
