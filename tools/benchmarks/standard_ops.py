"""Time the default, standard-op model beside the float original and ONNX Runtime's quantizer.

MODELS holds the folders that `python -m models NAME -o MODELS/NAME` makes.
"""

import logging
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import click
import numpy as np
import onnx

from tools.benchmarks.whole_models.cases import CASES, Case, Subject
from tools.benchmarks.whole_models.contender import FLOAT, PLAIN, Workshop, in_onnx_runtime, model_file
from tools.common.pages import table
from tools.common.timing import processor

_IMAGE = {"pixel_values": np.random.default_rng(0).random((1, 3, 224, 224), np.float32)}
_NAMES = (
    "DistilBERT, 16 tokens",
    "DistilBERT, 128",
    "DistilBERT, 512",
    "MiniLM, 128",
    "Whisper-tiny's encoder",
)
_CASES = {name: CASES[name] for name in _NAMES}
_CASES["ViT-base"] = Case(Subject("vit", "model.onnx", "vit", 12, 768, 12), lambda *_: _IMAGE, 197, 197)
_DEFAULT, _EARLIER = "graph", "earlier"


def _files(shop: Workshop, subject: Subject, earlier: Path | None) -> dict[str, Path]:
    def rewrite(output: Path) -> None:
        command = [str(earlier), "-m", "onnxlut", "rewrite", str(subject.path(shop.models).absolute())]
        subprocess.run([*command, "-o", output], check=True, capture_output=True, cwd=shop.folder)

    files = {name: model_file(shop, subject, name) for name in (FLOAT, PLAIN, _DEFAULT)}
    return files | ({_EARLIER: shop.made(subject, "earlier.onnx", rewrite)} if earlier else {})


def _row(case: Case, files: dict[str, Path], models: Path, threads: int, rounds: int) -> list[str]:
    feeds = case.feeds(models, 0)
    runs = {name: partial(in_onnx_runtime(path, threads).seconds, feeds) for name, path in files.items()}
    turns = [{name: run() for name, run in runs.items()} for _ in range(rounds)]
    ms = {name: 1e3 * np.array([turn[name] for turn in turns]) for name in runs}
    nodes = {name: len(onnx.load(path, load_external_data=False).graph.node) for name, path in files.items()}
    cells = [f"{time:.{int(time < 100)}f}" for time in map(min, ms.values())]
    # The machine's speed drifts by more than these differences, so each is taken within a turn.
    cells += [f"{np.median(ms[FLOAT] / ms[_DEFAULT]):.2f}", f"{nodes[_DEFAULT] - nodes[FLOAT]:,}"]
    for found, base in ((ms, PLAIN), (nodes, FLOAT)) if _EARLIER in files else ():
        now, before = (np.median(found[name] - found[base]) for name in (_DEFAULT, _EARLIER))
        cells.append(f"{now / before:.2f}")
    return cells


@click.command(help=__doc__)
@click.argument("models", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--threads", "counts", type=click.IntRange(1), multiple=True, default=(1, 2), show_default=True)
@click.option("--rounds", type=click.IntRange(1), default=15, show_default=True)
@click.option("--earlier", type=click.Path(exists=True, path_type=Path), help="Another release's Python.")
@click.option("--keep", type=click.Path(path_type=Path), help="Keep the built models here, and reuse them.")
def main(models: Path, counts: tuple[int, ...], rounds: int, earlier: Path | None, keep: Path | None) -> None:
    logging.disable(logging.WARNING)
    header = ["Time, ms", "Threads", FLOAT, PLAIN, "Default", *["Earlier"] * bool(earlier)]
    header += ["Speed against float", "Nodes added"]
    header += ["Time added, of earlier's", "Nodes added, of earlier's"] * bool(earlier)
    with tempfile.TemporaryDirectory() as temporary:
        shop = Workshop(models, (keep or Path(temporary)).absolute(), None)
        shop.folder.mkdir(parents=True, exist_ok=True)
        files = {name: _files(shop, case.subject, earlier) for name, case in _CASES.items()}
        rows = [
            [name, str(threads), *_row(case, files[name], models, threads, rounds)]
            for name, case in _CASES.items()
            for threads in counts
        ]
    print(processor(), table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
