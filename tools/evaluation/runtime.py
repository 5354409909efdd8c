"""One ONNX file under ONNX Runtime, as the tasks see it."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime as ort
from numpy.typing import NDArray

import onnxlut

Array = NDArray[Any]

SINGLE, ENCODER, DECODER = "model.onnx", "encoder_model.onnx", "decoder_model_merged.onnx"


class Model:
    """A session that takes the feeds it knows, and can show its first output to a listener."""

    def __init__(self, path: Path, threads: int = 1, options: ort.SessionOptions | None = None) -> None:
        self._session = onnxlut.session(path, threads=threads, options=options)
        self.shapes = {value.name: value.shape for value in self._session.get_inputs()}
        self._outputs = [value.name for value in self._session.get_outputs()]
        self.listener: Callable[[Array], None] | None = None

    def run(self, feeds: Mapping[str, Array]) -> dict[str, Array]:
        values = self._session.run(None, {name: feeds[name] for name in self.shapes})
        outputs = dict(zip(self._outputs, map(np.asarray, values), strict=True))
        if self.listener:
            self.listener(outputs[self._outputs[0]])
        return outputs

    def first(self, feeds: Mapping[str, Array]) -> Array:
        return self.run(feeds)[self._outputs[0]]


def digest_files(paths: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
    return digest.hexdigest()


def graph_files(folder: Path) -> list[Path]:
    """The models that a recipe makes. A user's own, such as model.lut.onnx, may lie beside them."""
    return [folder / name for name in (SINGLE, ENCODER, DECODER) if (folder / name).exists()]


def model_files(folder: Path) -> list[Path]:
    """The same, with their external data."""
    return [path for graph in graph_files(folder) for path in sorted(folder.glob(f"{graph.name}*"))]
