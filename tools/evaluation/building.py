"""From a recipe's name to the ONNX files of one row."""

import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import onnx

import onnxlut
from onnxlut.pipeline.rewriting import quantize_file
from onnxlut.quantize.settings import Quantization
from tools.common.timing import saturates
from tools.evaluation.baselines import BASELINES, substitute
from tools.evaluation.rows import Row
from tools.evaluation.runtime import graph_files, model_files

_REPOSITORY = Path(__file__).parents[2]


def export(recipe: str, folder: Path, python: str, data: Path | None, checkpoint: str | None = None) -> Path:
    """Run a recipe of models/ under the interpreter `python`, unless its folder is already there."""
    folder = folder / (f"{recipe}--{checkpoint.replace('/', '--')}" if checkpoint else recipe)
    if not model_files(folder):
        command = [python, "-m", "models", recipe, "-o", str(folder.absolute())]
        if data:
            command += ["--data", str(data.absolute())]
        if checkpoint:
            local = Path(checkpoint).exists()
            command += ["--checkpoint", str(Path(checkpoint).absolute()) if local else checkpoint]
        if subprocess.run(command, cwd=_REPOSITORY, stdout=subprocess.DEVNULL, check=False).returncode:
            raise onnxlut.InputError(
                f"the recipe {recipe} failed under {python}. "
                "--export-python must name an environment with models/requirements.txt"
            )
    return folder


def rewrite_all(source: Path, target: Path, **options: Any) -> list[onnxlut.RewriteReport]:
    """No load check, since every caller goes on to run the files."""
    paths = graph_files(source)
    return [onnxlut.rewrite(path, target / path.name, check=False, **options).report for path in paths]


@dataclass(frozen=True)
class Built:
    folder: Path
    table_bytes: int | None = None
    softmax_sites: int = 0
    fused_sites: int = 0

    @property
    def file_bytes(self) -> int:
        return sum(path.stat().st_size for path in model_files(self.folder))


class Builder:
    """Makes the rows of one export. Those that can, share one run of the quantizer."""

    def __init__(self, export: Path, scratch: Path) -> None:
        self._export = export
        self._scratch = scratch

    def build(self, row: Row, folder: Path) -> Built:
        """The row's files, in the empty `folder` unless they exist elsewhere."""
        if row.method is None:
            return Built(self._weights(row))
        if row.method in BASELINES:
            for path in graph_files(self._weights(row)):
                onnx.save(substitute(onnx.load(path), row.method), folder / path.name)
            return Built(folder, BASELINES[row.method].table_bytes)

        # The graph and fused rows go from the float file in one call, as a user's would. So the
        # graph row also shows that sharing the quantizer's output changes nothing.
        in_one_call = row.backend != "op" or row.no_divider
        reports = rewrite_all(
            self._export if in_one_call else self._weights(row),
            folder,
            method=row.method,
            bits=row.bits,
            backend=row.backend,
            overflow=row.overflow,
            sum_entries=row.sum_entries,
            quantize=row.quantized and in_one_call,
            no_divider=row.no_divider,
        )
        actions = [site.action for report in reports for site in report.sites]
        if "left" in actions or not actions:
            raise onnxlut.CheckError(
                f"{row.name} left {actions.count('left')} of {len(actions)} sites "
                f"in {self._export.name}, so its score would not be the method's"
            )
        return Built(folder, reports[0].table_bytes, len(actions), actions.count("fused"))

    def _weights(self, row: Row) -> Path:
        if not row.quantized:
            return self._export
        folder = self._scratch / ("plain" if row.plain else "default")
        if not folder.exists():
            folder.mkdir()
            theirs = Quantization(reduce_range=saturates(), scale_rows=False, float_ends=False)
            settings = theirs if row.plain else Quantization()
            for path in graph_files(self._export):
                quantize_file(path, folder / path.name, settings)
        return folder
