"""Output that appears whole or not at all."""

import codecs
import os
import re
import secrets
import shutil
import signal
import stat
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from onnxlut.errors import InputError, OutputError, cause_of

# Ctrl-C, being told to stop, and Windows's Ctrl-Break.
STOP_SIGNALS = [signal.Signals[name] for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]
# On Windows a virus scanner or an indexer holds a new file for a moment.
_PAUSES_IN_SECONDS = (0.02, 0.1, 0.4)


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield an empty folder, whose files move into `folder` only if the block ends well."""
    folder = folder.absolute()
    with ExitStack() as stack:
        try:
            # Renames need one file system, and a failed run should not leave new folders.
            home = next((path for path in (folder, *folder.parents) if path.exists()), folder)
            work = stack.enter_context(scratch(home))
        except OSError as error:
            raise OutputError(f"cannot write in {folder}: {cause_of(error)}; choose another output") from None
        try:
            (work / "new").mkdir()
            yield work / "new"
            _publish(work, folder)
        except OSError as error:
            raise OutputError(f"cannot write in {folder}: {cause_of(error)}") from None


@contextmanager
def scratch(home: Path) -> Iterator[Path]:
    """A hidden folder for files that will be moved out of it.

    On Windows those from `tempfile`'s folders would stay closed to other users, wherever they went.
    """
    work = home / f".onnxlut-{secrets.token_hex(4)}"
    work.mkdir()
    try:
        yield work
    finally:
        with _uninterrupted():
            shutil.rmtree(work, ignore_errors=True)
            for path in work.rglob("*") if work.exists() else ():
                with suppress(OSError):  # Windows does not delete a read-only file.
                    if not path.is_symlink():
                        path.chmod(path.stat().st_mode | stat.S_IWRITE)
            shutil.rmtree(work, ignore_errors=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    path = Path(path)
    if path.exists() and not path.is_file() and not path.is_dir():
        path.write_text(text, encoding="utf-8")  # A pipe or device must not be replaced by a file.
        return
    _refuse_binary(path)
    with staged(path.parent) as folder:
        (folder / path.name).write_text(text, encoding="utf-8", newline="\n")


def check_writable(paths: Iterable[Path]) -> None:
    """Fail before long work, where the result could not be written after it."""
    for path in paths:
        if os.path.isdir(path):  # noqa: PTH112 (never raises)
            raise OutputError(f"cannot write {path}: it is a folder")
        if not os.path.exists(path):  # noqa: PTH110
            with staged(path.parent):
                pass


def check_text_outputs(paths: Sequence[Path], inputs: Iterable[Path], outputs: Sequence[Path] = ()) -> None:
    """Fail early for a report or plan that would land on an input, or on another output."""
    refuse_overwrite(paths, inputs)
    places = [_place(path) for path in (*outputs, *paths)]
    for path in paths:
        if os.path.isfile(path) or not os.path.exists(path):  # noqa: PTH110, PTH113 (never raise)
            if places.count(_place(path)) > 1:
                raise InputError(f"two outputs would both be written to {path}")
            _refuse_binary(path)
    check_writable(paths)


def _refuse_binary(path: Path) -> None:
    """Text replaces only text, so a slip of the hand cannot cost a model."""
    with suppress(OSError), path.open("rb") as file:
        head = file.read(4096)
        if re.search(rb"[\x00-\x08\x0e-\x1a]", head) and not head.startswith(
            (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        ):
            raise InputError(f"will not replace the binary file {path} with text")


def refuse_overwrite(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    sources = list(inputs)
    for output in outputs:
        for source in sources:
            if _same_file(output, source):
                raise InputError(f"the output {output} is the same file as the input {source}")


def _same_file(a: Path, b: Path) -> bool:
    # Some of Windows's network and cloud drives give every file the number 0.
    if os.path.exists(a) and os.path.exists(b) and a.stat().st_ino:  # noqa: PTH110 (never raises)
        return a.samefile(b)
    return _place(a) == _place(b)


def _place(path: Path) -> str:
    return os.path.normcase(os.path.realpath(path))


def _publish(work: Path, folder: Path) -> None:
    new = work / "new"
    files = sorted(path for path in new.rglob("*") if path.is_file())
    targets = [folder / path.relative_to(new) for path in files]
    for path, target in zip(files, targets, strict=True):
        if target.exists() and not target.is_file():
            raise OutputError(f"cannot write {target}: it exists and is not a file")
        with path.open("rb+") as file:
            os.fsync(file.fileno())  # A full disk may show only now.
    undo: list[tuple[Path, Path]] = []
    with _uninterrupted():
        try:
            for number, (path, target) in enumerate(zip(files, targets, strict=True)):
                target.parent.mkdir(parents=True, exist_ok=True)
                if len(files) > 1 and target.exists():
                    undo.append((_move(target, work / str(number), target), target))
                undo.append((_move(path, target, target), path))
        except BaseException:
            for moved, origin in reversed(undo):
                with suppress(OSError):
                    moved.replace(origin)
            raise


def _move(source: Path, destination: Path, shown: Path) -> Path:
    for pause in _PAUSES_IN_SECONDS:
        with suppress(PermissionError):
            return source.replace(destination)
        time.sleep(pause)
    try:
        return source.replace(destination)
    except PermissionError as error:
        raise OutputError(
            f"cannot replace {shown}: {cause_of(error)}. If a program or a session has it open, close that; "
            "or choose another output"
        ) from None


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back for a moment, so that a model and its data file change together."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    numbers = [n for n in STOP_SIGNALS if signal.getsignal(n) is not None]
    previous = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])
