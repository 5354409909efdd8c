"""Running one of `compilers.py` in a child process. The two exchange pickles, over pipes of their own."""

import os
import pickle
import subprocess
import sys
import tempfile
import weakref
from contextlib import ExitStack, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from onnxlut.runtime import sessions
from onnxlut.runtime.compilers import COMPILERS, Compiled, Placement, Tensors, with_shapes

# Each holds a copy of the weights.
_COMPILATIONS_KEPT = 2
_LAST_WORDS = 200
# The child finds its packages where we did, and never in a model's folder that happens to be current.
_START = "import sys; sys.path[:] = sys.argv[1:]; from onnxlut.runtime.isolated import serve; serve()"


class Isolated:
    """Call it with a feed, for the outputs in order. `placement` is the most cut up of any so far."""

    def __init__(self, runtime: str, model: Path, threads: int | None) -> None:
        self.placement: Placement | None = None
        self.shapes: set[tuple[tuple[int, ...], ...]] = set()
        with ExitStack() as stack:
            folder = tempfile.TemporaryDirectory(prefix="onnxlut-", ignore_cleanup_errors=True)
            self._log = Path(stack.enter_context(folder), "log")
            self._child = subprocess.Popen(
                [sys.executable, "-c", _START, *map(os.path.abspath, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stack.enter_context(self._log.open("wb")),
                cwd=self._log.parent,
            )
            stack.callback(_end, self._child)
            self.close = weakref.finalize(self, stack.pop_all().close)
        self._job = runtime, model.resolve(), threads

    def __call__(self, feed: Tensors) -> list[NDArray[Any]]:
        assert self._child.stdin and self._child.stdout
        self.shapes.add(tuple(feed[name].shape for name in sorted(feed)))
        try:
            pickle.dump((self._job, dict(feed)), self._child.stdin)
            self._child.stdin.flush()
            answer = pickle.load(self._child.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            status = self._child.wait()
            words = self._log.read_bytes()[-_LAST_WORDS:].decode(errors="replace")
            raise RuntimeError(f"it crashed with exit status {status}: {words}".rstrip(": ")) from None
        if isinstance(answer, str):
            raise RuntimeError(answer)
        outputs, placement = answer
        if placement and not placement.partitions:
            raise RuntimeError("it took none of the model's nodes, so nothing would be checked")
        if placement and (not self.placement or placement.partitions > self.placement.partitions):
            self.placement = placement
        return list(outputs)


def _end(child: subprocess.Popen[bytes]) -> None:
    child.kill()
    with suppress(OSError), child:  # This closes the pipes and waits.
        pass


@lru_cache(_COMPILATIONS_KEPT)
def _compiled(
    runtime: str, model: Path, threads: int | None, shapes: tuple[tuple[str, tuple[int, ...]], ...]
) -> Compiled:
    with tempfile.TemporaryDirectory(dir=Path.cwd(), ignore_cleanup_errors=True) as folder:
        return COMPILERS[runtime](with_shapes(model, dict(shapes), Path(folder, "model.onnx")), threads)


def serve() -> None:
    """The child's loop. What a library prints goes to the log, and not among the answers."""
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    requests = os.fdopen(sys.stdin.fileno(), "rb")
    while requests.peek(1):
        job, feed = pickle.load(requests)
        answer: object
        try:
            compiled = _compiled(*job, tuple((name, feed[name].shape) for name in sorted(feed)))
            answer = compiled.compute(feed), compiled.placement
        except Exception as error:  # Their errors share no base class.
            answer = _first_error(sessions.describe(error))
        pickle.dump(answer, answers)
        answers.flush()


def _first_error(message: str) -> str:
    """IREE starts with its command and a position in a temporary file."""
    return message.partition(" error: ")[2].partition(" loc(")[0].partition(" Invoked with:")[0] or message
