"""A model as a function from a feed to its outputs by name."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from onnxlut.errors import InputError
from onnxlut.model.files.save import save
from onnxlut.model.files.weights import Model
from onnxlut.runtime import sessions

Outputs = Mapping[str, Any]
Runner = Callable[[dict[str, NDArray[Any]]], Outputs]


class RunError(Exception):
    """A model loaded, and then failed on a feed."""


def on_disk(model: Model, path: Path) -> Path:
    save(model, path, external_data=True)
    return path


def ort_runner(path: Path, label: str, threads: int | None) -> Runner:
    try:
        session = sessions.session(path, threads, options=sessions.quiet_options())
    except InputError:
        raise
    except Exception as error:  # ONNX Runtime's errors share no base class.
        raise InputError(f"{label} does not load in ONNX Runtime: {sessions.describe(error)}") from None
    names = [output.name for output in session.get_outputs()]

    def run(feed: dict[str, NDArray[Any]]) -> Outputs:
        try:
            return dict(zip(names, session.run(names, feed), strict=True))
        except Exception as error:
            raise RunError(sessions.describe(error)) from None

    return run
