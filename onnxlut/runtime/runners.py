"""A model as a function from a feed to its outputs by name."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from weakref import WeakSet

from numpy.typing import NDArray
from onnxruntime import InferenceSession, SessionOptions

from onnxlut.errors import InputError
from onnxlut.model.files.save import save
from onnxlut.model.files.weights import Model
from onnxlut.runtime import sessions

Outputs = Mapping[str, Any]
Runner = Callable[[dict[str, NDArray[Any]]], Outputs]


class RunError(Exception):
    """A model loaded, and then failed on a feed."""


class _OrtRunner:
    def __init__(self, session: InferenceSession) -> None:
        self._session, self._names = session, [output.name for output in session.get_outputs()]

    def __call__(self, feed: dict[str, NDArray[Any]]) -> Outputs:
        try:
            return dict(zip(self._names, self._session.run(self._names, feed), strict=True))
        except Exception as error:
            raise RunError(sessions.describe(error)) from None

    def close(self) -> None:
        self._session = None


# For each workspace, the runners of the models in it.
_RUNNERS: dict[Path, WeakSet[_OrtRunner]] = {}


@contextmanager
def workspace() -> Iterator[Path]:
    """A temporary folder for models to run. Their runners end with it: Windows deletes no mapped file."""
    with tempfile.TemporaryDirectory(prefix="onnxlut-", ignore_cleanup_errors=True) as name:
        _RUNNERS[Path(name)] = WeakSet()
        try:
            yield Path(name)
        finally:
            for runner in _RUNNERS.pop(Path(name)):
                runner.close()


def on_disk(model: Model, path: Path) -> Path:
    save(model, path, external_data=True)
    return path


def ort_runner(path: Path, label: str, threads: int | None, options: SessionOptions | None = None) -> Runner:
    try:
        runner = _OrtRunner(sessions.session(path, threads, options=options or sessions.quiet_options()))
    except InputError:
        raise
    except Exception as error:  # ONNX Runtime's errors share no base class.
        raise InputError(f"{label} does not load in ONNX Runtime: {sessions.describe(error)}") from None
    _RUNNERS.get(path.parent, WeakSet()).add(runner)
    return runner
