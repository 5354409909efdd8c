"""Everything that `--inputs` takes, as one stream of feeds that fit the model."""

import os
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from onnx import ModelProto

from onnxlut.errors import InputError
from onnxlut.inputs.interface import Feed, fit, input_ports
from onnxlut.inputs.shapes import Shapes
from onnxlut.model.files.load import StrPath
from onnxlut.parity import array_files
from onnxlut.parity.text_feeds import text_feeds

Source = StrPath | Mapping[str, Any]
Inputs = Source | Iterable[Source]
_Labelled = Iterator[tuple[str, Mapping[str, Any]]]

_PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")


def read_feeds(
    inputs: Inputs,
    model: ModelProto,
    tokenizer: StrPath | None = None,
    shapes: Shapes | None = None,
    ignored: set[str] | None = None,
) -> Iterator[Feed]:
    """One feed at a time. The names of arrays that the model does not take are added to `ignored`."""
    if shapes and tokenizer is None:
        raise InputError("--shape is for synthetic inputs and for text; arrays have shapes of their own")
    sources = [inputs] if isinstance(inputs, str | os.PathLike | Mapping) else inputs
    empty = True
    try:
        for label, raw in _Reader(model, tokenizer, shapes or {}).read(sources):
            feed, empty = fit(raw, model, label), False
            if ignored is not None:
                ignored.update(raw.keys() - feed.keys())
            yield feed
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
    if empty:
        raise InputError("the inputs are empty: they hold no sample and no line of text")


class _Reader:
    def __init__(self, model: ModelProto, tokenizer: StrPath | None, shapes: Shapes) -> None:
        self._model, self._tokenizer, self._shapes = model, tokenizer, shapes

    def read(self, sources: Iterable[Any]) -> _Labelled:
        named: Feed = {}
        for number, source in enumerate(sources, 1):
            if isinstance(source, Mapping):
                yield f"sample {number}", source
            elif not isinstance(source, str | os.PathLike):
                raise InputError(
                    f"a sample is a path or a mapping of names to arrays, not {type(source).__name__}"
                )
            elif (path := Path(source)).exists() or "=" not in str(source):
                yield from self._path(path)
            else:
                name, _, file = str(source).partition("=")
                if name in named:
                    raise InputError(f"--inputs names {name!r} twice; for several samples use .npz files")
                named[name] = array_files.read_npy(Path(file))
        if named:
            yield "the sample of .npy files", named

    def _path(self, path: Path) -> _Labelled:
        suffix, names = path.suffix.lower(), list(input_ports(self._model))
        if not path.exists():
            raise InputError(f"{path} does not exist")
        if path.is_dir():
            yield from self._folder(path, names)
        elif suffix == ".npz":
            yield str(path), array_files.read_npz(path)
        elif suffix == ".npy" and len(names) == 1:
            yield str(path), {names[0]: array_files.read_npy(path)}
        elif suffix == ".npy":
            raise InputError(
                f"say which input {path} is for, as NAME={path}; the model takes {', '.join(names)}"
            )
        elif suffix == ".json":
            yield from (
                (f"{path}, item {n}", feed) for n, feed in enumerate(array_files.read_polygraphy(path), 1)
            )
        elif suffix in _PICKLES:
            raise InputError(f"{path} is a pickle, which is never loaded: save the arrays with numpy.savez")
        elif self._tokenizer is None:
            raise InputError(
                f"{path} is not .npz, .npy or .json; if it is text, give --tokenizer tokenizer.json"
            )
        else:
            feeds = text_feeds(path, Path(self._tokenizer), self._model, self._shapes)
            yield from ((str(path), feed) for feed in feeds)

    def _folder(self, folder: Path, names: list[str]) -> _Labelled:
        entries = sorted((p for p in folder.iterdir() if p.name[0] != "."), key=array_files.natural_order)
        files = [p for p in entries if p.suffix.lower() == ".npz" or p.name.startswith("test_data_set_")]
        arrays = [p for p in entries if p.suffix.lower() == ".npy"]
        if any(folder.glob("input_*.pb")):
            yield str(folder), array_files.read_test_data_set(folder, names)
        elif files:
            yield from chain.from_iterable(map(self._path, files))
        elif arrays:
            yield str(folder), {path.stem: array_files.read_npy(path) for path in arrays}
        else:
            raise InputError(
                f"{folder} holds no .npz, .npy or input_*.pb files and no test_data_set_* folders"
            )
