"""The program of the process that `trials.py` starts. It imports little, to start quickly.

It reads pickled requests from its parent. To each it replies once for the load, and once for each run.
"""

import faulthandler
import math
import os
import pickle
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

_FATAL_ONLY = 4


def _limit_memory(more: int) -> None:
    if sys.platform == "linux":
        import resource

        with suppress(OSError, ValueError):
            now = int(Path("/proc/self/statm").read_text("ascii").split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_AS, (now + more, resource.getrlimit(resource.RLIMIT_AS)[1]))


def _session(request: dict[str, Any]) -> Any:
    import onnxruntime as ort

    options = ort.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = _FATAL_ONLY, 1
    options.enable_cpu_mem_arena = False  # An arena keeps what it took, and doubles as it grows.
    if not request["optimize"]:
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    if request["library"]:
        options.register_custom_ops_library(request["library"])
    return ort.InferenceSession(request["model"], options, providers=["CPUExecutionProvider"])


def _zeros(layouts: dict[str, Any]) -> dict[str, Any]:
    """They are views of one buffer that is never written, so the system gives them no memory."""
    import numpy as np

    most = max((math.prod(shape) * dtype.itemsize for shape, dtype in layouts.values()), default=0)
    buffer = np.zeros(most, np.uint8)
    return {name: np.ndarray(shape, dtype, buffer) for name, (shape, dtype) in layouts.items()}


def _shape(value: Any) -> Any:
    return list(map(_shape, value)) if isinstance(value, list) else getattr(value, "shape", None)


def _replies(request: dict[str, Any]) -> Iterator[Any]:
    """A string is an error."""
    _limit_memory(request["memory"])
    try:
        session, zeros = _session(request), _zeros(request["zeros"])
    except Exception as error:  # ONNX Runtime's errors share no base class.
        yield str(error) or repr(error)
        return
    yield None
    # Unlike a timer of Python's, this one also ends a kernel that is running. The exit status is 1.
    faulthandler.dump_traceback_later(request["seconds"], exit=True)
    names, wanted = [output.name for output in session.get_outputs()], request["wanted"]
    for feed in request["feeds"]:
        if not wanted:
            break
        try:
            reply: Any = dict(zip(names, map(_shape, session.run(None, feed | zeros)), strict=True))
            wanted -= 1
        except Exception as error:
            reply = str(error) or repr(error)
        yield reply
    faulthandler.cancel_dump_traceback_later()


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends it.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not reach the replies.
    sys.path[:] = pickle.load(sys.stdin.buffer)
    import onnxruntime  # noqa: F401

    def send(reply: Any) -> None:
        pickle.dump(reply, replies)
        replies.flush()

    send(Ellipsis)
    with suppress(EOFError):
        while True:
            for reply in _replies(pickle.load(sys.stdin.buffer)):
                send(reply)
            send(Ellipsis)  # The session is gone by now, and its files are closed.
    os._exit(0)


if __name__ == "__main__":
    main()
