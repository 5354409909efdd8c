"""Loading and running a model in a child process, where a crash, a hang or a huge tensor does no harm."""

import atexit
import os
import pickle
import re
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from onnxlut.runtime import child, sessions

# For all runs of one model, and for what they need besides room for its weights.
SECONDS = 10.0
MEMORY = 2 << 30
_COPIES_OF_THE_WEIGHTS = 4
_OUT_OF_MEMORY = re.compile("bad.alloc|MemoryError|(failed|unable) to allocate|cannot allocate", re.I)
_ENDED = (OSError, EOFError, pickle.UnpicklingError)

OutputShapes = dict[str, Any]
Layout = tuple[tuple[int, ...], np.dtype[Any]]


@dataclass(frozen=True)
class Failure:
    reason: str
    inconclusive: bool = False  # A limit or the machine stopped it, which says nothing against the model.


@dataclass
class Trial:
    load_failure: Failure | None = None
    runs: list[OutputShapes | Failure] = field(default_factory=list)


def trial(
    model: Path | bytes,
    size: int,
    feeds: Sequence[Mapping[str, Any]],
    *,
    optimize: bool,
    wanted: int | None = None,
    zeros: Mapping[str, Layout] | None = None,
) -> Trial:
    """Run on each feed, until `wanted` runs succeed or the process ends.

    `size` is the bytes of the model's weights. Each feed also gets the inputs in `zeros`.
    """
    request = {
        "model": str(model.absolute()) if isinstance(model, Path) else model,
        "library": sessions.library_path() if sessions.has_library() else None,
        "optimize": optimize,
        "feeds": feeds,
        "wanted": wanted or len(feeds),
        "zeros": zeros or {},
        "seconds": SECONDS,
        "memory": MEMORY + _COPIES_OF_THE_WEIGHTS * size,
    }
    if process := _take():
        loaded, *runs = map(_outcome, process.ask(request))
        return Trial(loaded, runs)
    if why := sessions.load_failure(model, optimize):
        return Trial(Failure(why))
    return Trial(None, [Failure("no Python process could be started for it", inconclusive=True)])


def _outcome(reply: Any) -> Any:
    if not isinstance(reply, str):
        return reply
    if _OUT_OF_MEMORY.search(reply):
        return Failure(f"it needs over {MEMORY >> 20:,} MB besides its weights", inconclusive=True)
    return Failure(sessions.describe(Exception(reply)))


class _Process:
    def __init__(self) -> None:
        self.parent, self._ready = os.getpid(), False
        self._popen = subprocess.Popen(
            [sys.executable, child.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=Path(child.__file__).parent,  # Windows deletes no folder that a process is in.
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        self._send([str(Path(entry).absolute()) for entry in sys.path])

    def _send(self, message: object) -> None:
        assert self._popen.stdin
        pickle.dump(message, self._popen.stdin)
        self._popen.stdin.flush()

    def _receive(self) -> Any:
        assert self._popen.stdout
        return pickle.load(self._popen.stdout)

    def is_ready(self) -> bool:
        with suppress(*_ENDED):
            self._ready = self._ready or self._receive() is Ellipsis
        return self._ready and self._popen.poll() is None

    def ask(self, request: object) -> list[Any]:
        """Its replies. If it ended, the last is a `Failure`."""
        replies = []
        try:
            self._send(request)
            while (reply := self._receive()) is not Ellipsis:
                replies.append(reply)
        except _ENDED:
            with suppress(subprocess.TimeoutExpired):
                self._popen.wait(SECONDS)
            return [*replies, _cause_of_end(self.close())]
        except BaseException:
            self.close()
            raise
        _IDLE.append(self)
        return replies

    def close(self) -> int:
        self._popen.kill()
        for pipe in filter(None, (self._popen.stdin, self._popen.stdout)):
            with suppress(OSError):
                pipe.close()
        return self._popen.wait()


def _cause_of_end(status: int) -> Failure:
    if status == 1:
        return Failure(f"it takes over {SECONDS:g} seconds", inconclusive=True)
    if status == -9:
        return Failure("the system ended its process, probably for want of memory", inconclusive=True)
    return Failure(f"ONNX Runtime crashed, with exit status {status}")


# To start a process takes longer than to rewrite a small model, so each serves until this one ends.
_IDLE: list[_Process] = []


def prepare() -> None:
    """Start a process now, so that it is ready when a trial needs it."""
    # In a frozen program, `sys.executable` is the program itself.
    if not _IDLE and sys.executable and not getattr(sys, "frozen", False):
        with suppress(OSError):
            _IDLE.append(_Process())


def _take() -> _Process | None:
    """An idle one may have been killed, or belong to the process that this one was forked from."""
    for _ in range(len(_IDLE) + 2):
        prepare()
        with suppress(IndexError):
            process = _IDLE.pop()
            if process.parent == os.getpid():
                if process.is_ready():
                    return process
                process.close()
    return None


@atexit.register
def _close_idle() -> None:
    for process in _IDLE:
        if process.parent == os.getpid():
            process.close()
