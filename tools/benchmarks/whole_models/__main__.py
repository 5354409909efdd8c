"""Time whole models beside their peers, and compare each one's output with the float model's.

MODELS holds the folders that `python -m models NAME -o MODELS/NAME` makes. OpenVINO is timed if it is
installed. So is CTranslate2, if --export-python has it too.
"""

import json
import logging
import subprocess
import sys
import tempfile
import time
import zlib
from fnmatch import fnmatch
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
import numpy as np

import onnxlut
from onnxlut.arithmetic.noise import decibels
from tools.benchmarks.whole_models import footprint, report
from tools.benchmarks.whole_models.cases import CASES, Case, Feeds, Subject
from tools.benchmarks.whole_models.contender import (
    FLOAT,
    FUSED,
    OPTIMIZED,
    PLAIN,
    Contender,
    Workshop,
    in_onnx_runtime,
    model_file,
)
from tools.benchmarks.whole_models.peers import CTRANSLATE2, OPENVINO_SETTINGS, in_ctranslate2, in_openvino
from tools.common.pages import refresh
from tools.common.timing import peak_rates, processor

FORMAT_VERSION = 1
_PACKAGES = ("onnxruntime", "openvino", "ctranslate2")


def _contenders(
    shop: Workshop, subject: Subject, threads: int, without: tuple[str, ...]
) -> dict[str, Contender]:
    def loaded(*names: str) -> dict[str, Contender]:
        return {name: in_onnx_runtime(model_file(shop, subject, name), threads) for name in names}

    found = loaded(FLOAT, PLAIN, OPTIMIZED)
    if find_spec("openvino"):
        found |= in_openvino(shop, subject, threads, without)
    if shop.export_python and find_spec("ctranslate2"):
        found[CTRANSLATE2] = in_ctranslate2(shop, subject, threads)
    return found | loaded("graph", "op", FUSED)


def _write_sqnrs(shop: Workshop, case: Case, contenders: dict[str, Contender], path: Path) -> None:
    samples = [case.feeds(shop.models, number) for number in range(case.samples)]
    exact, found = [contenders[FLOAT].run(feeds) for feeds in samples], {}
    for name, contender in contenders.items():
        errors = (y - contender.run(feeds) for y, feeds in zip(exact, samples, strict=True))
        found[name] = decibels(*(sum(np.square(x, dtype=float).sum() for x in xs) for xs in (exact, errors)))
    path.write_text(json.dumps(found))


def _turn(label: str, contender: Contender, feeds: Feeds) -> float:
    seconds = contender.seconds(feeds)
    if label == CTRANSLATE2:  # Its threads spin for 0.2 s after a run, and would slow the next contender.
        time.sleep(0.25)
    return seconds


def _measure(
    shop: Workshop, name: str, contenders: dict[str, Contender], threads: int, rounds: int
) -> dict[str, Any]:
    """The contenders take turns. Of those that differ only after a colon, the fastest is kept."""
    case, feeds = CASES[name], CASES[name].feeds(shop.models, 0)
    write = partial(_write_sqnrs, shop, case, contenders)
    lineup = zlib.crc32("\n".join(contenders).encode())
    sqnrs = json.loads(shop.made(case.subject, f"{name}.{lineup:08x}.json", write).read_text())
    turns, peak = [], 0.0
    for _ in range(rounds):
        turns.append({label: _turn(label, contender, feeds) for label, contender in contenders.items()})
        peak = max([peak, *peak_rates(["avx512", "avx2_bytes"], 0.02).values()])
    kept: dict[str, dict[str, Any]] = {}
    for label in contenders:
        contender, _, setting = label.partition(": ")
        ms = round(min(turn[label] for turn in turns) * 1e3, 3)
        if contender not in kept or ms < kept[contender]["ms"]:
            sqnr = None if label == FLOAT else round(sqnrs[label], 2)
            kept[contender] = {"ms": ms, "sqnr_db": sqnr} | ({"setting": setting} if setting else {})
    share = round(case.multiply_adds / (kept[FUSED]["ms"] / 1e3) / peak / threads, 3) if peak else None
    return {"contenders": kept, "core_peak": round(peak), "share_of_peak": share}


def _footprint(shop: Workshop, model: Path, feeds: Feeds) -> dict[str, float]:
    np.savez(arrays := shop.folder / "feeds.npz", allow_pickle=False, **feeds)
    command = [sys.executable, footprint.__file__, str(model), onnxlut.library_path(), str(arrays)]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(2)]
    found = {field: min(run[field] for run in runs) for field in runs[0]}
    return {field: round(x, 1) for field, x in (found | {"file_mb": model.stat().st_size / 1e6}).items()}


@click.command(help=__doc__)
@click.argument("models", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--case", "globs", multiple=True, default=("*",), help=f"A glob over: {'; '.join(CASES)}.")
@click.option(
    "--without", type=click.Choice(list(OPENVINO_SETTINGS)), multiple=True, help="Skip this OpenVINO setting."
)
@click.option("--threads", type=click.IntRange(1), default=1, show_default=True)
@click.option("--rounds", type=click.IntRange(1), default=5, show_default=True)
@click.option("--keep", type=click.Path(path_type=Path), help="Keep the built models here, and reuse them.")
@click.option("--export-python", type=click.Path(exists=True, path_type=Path), help="The exports' Python.")
@click.option("-o", "--output", type=click.Path(path_type=Path), help="Update speed.json and speed.png here.")
@click.option("--page", type=click.Path(exists=True, path_type=Path), help="Refresh this page's tables.")
def main(
    models: Path,
    globs: tuple[str, ...],
    without: tuple[str, ...],
    threads: int,
    rounds: int,
    keep: Path | None,
    export_python: Path | None,
    output: Path | None,
    page: Path | None,
) -> None:
    cases = {name: case for name, case in CASES.items() if any(fnmatch(name, glob) for glob in globs)}
    if not cases:
        raise click.BadParameter(f"the cases are {'; '.join(CASES)}", param_hint="--case")
    for case in cases.values():
        if not case.subject.path(models).exists():
            raise click.BadParameter(f"{case.subject.path(models)} is missing", param_hint="MODELS")
    logging.disable(logging.WARNING)
    results: dict[str, Any] = {"format_version": FORMAT_VERSION, "threads": {}, "footprints": {}}
    if output and (output / "speed.json").exists():
        earlier = json.loads((output / "speed.json").read_text())
        results = earlier if earlier["processor"] == processor() else results
    results |= {
        "processor": processor(),
        "versions": {name: version(name) for name in _PACKAGES if find_spec(name)},
    }
    timed = results["threads"].setdefault(str(threads), {})
    with tempfile.TemporaryDirectory() as temporary:
        shop = Workshop(models, keep or Path(temporary), export_python)
        shop.folder.mkdir(parents=True, exist_ok=True)
        for subject in dict.fromkeys(case.subject for case in cases.values()):
            names = [name for name, case in cases.items() if case.subject is subject]
            contenders = _contenders(shop, subject, threads, without)
            timed |= {name: _measure(shop, name, contenders, threads, rounds) for name in names}
            del contenders
            if threads == 1:
                smallest = min(names, key=lambda name: cases[name].rows)
                feeds = cases[smallest].feeds(models, 0)
                files = {who: model_file(shop, subject, who) for who in (FUSED, PLAIN)}
                results["footprints"][smallest] = {
                    who: _footprint(shop, file, feeds) for who, file in files.items()
                }
    print(processor(), *report.tables(results).values(), sep="\n\n")
    if output:
        output.mkdir(parents=True, exist_ok=True)
        (output / "speed.json").write_text(json.dumps(results, indent=1) + "\n")
        report.draw(results, output / "speed.png")
    if page:
        page.write_text(refresh(page.read_text(encoding="utf-8"), report.tables(results)), encoding="utf-8")


if __name__ == "__main__":
    main()
