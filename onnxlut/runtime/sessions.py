"""ONNX Runtime sessions, and the custom-op library that they may need."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import onnx
import onnxruntime as ort

from onnxlut.errors import InputError, OnnxlutError, cause_of
from onnxlut.model.protos import OUR_DOMAIN

_LIBRARY_PATTERNS = ("libonnxlut_ops.so", "libonnxlut_ops.dylib", "*onnxlut_ops.dll")
_FATAL_ONLY = 4
_REGISTERING = threading.Lock()

Runnable = str | os.PathLike[str] | bytes | onnx.ModelProto


def _find_library() -> Path | None:
    folders = [Path(entry) / "lib" for entry in sys.modules["onnxlut"].__path__]
    return next((path for f in folders for pattern in _LIBRARY_PATTERNS for path in f.glob(pattern)), None)


def library_path() -> str:
    """The custom-op library, for `SessionOptions.register_custom_ops_library`."""
    path = _find_library()
    if path is None:
        raise InputError(
            "the custom-op library is missing, because no C compiler was found when onnxlut was installed. "
            "Install gcc or clang and reinstall onnxlut, or use --backend graph, which needs no library"
        )
    return str(path)


def has_library() -> bool:
    return _find_library() is not None


def session(
    path: Runnable | None = None,
    threads: int | None = None,
    *,
    options: ort.SessionOptions | None = None,
    model: Runnable | None = None,
) -> ort.InferenceSession:
    """A CPU session for a model file, its bytes or a `ModelProto`, with the custom ops registered.

    `model` is another name for `path`. The ops, and `threads`, are set on `options`, which may be used again.
    """
    given = [source for source in (path, model) if source is not None]
    if len(given) != 1:
        raise TypeError("session() takes one model, as `path` or as `model`")
    source = given[0].SerializeToString() if isinstance(given[0], onnx.ModelProto) else os.fspath(given[0])
    options = options or ort.SessionOptions()
    if threads is not None:
        options.intra_op_num_threads = threads
    with _REGISTERING:
        if has_library() and not _has_our_ops(options):
            options.register_custom_ops_library(library_path())
    try:
        return ort.InferenceSession(source, options, providers=["CPUExecutionProvider"])
    except Exception as error:
        if OUR_DOMAIN in str(error):
            library_path()
        raise


def _has_our_ops(options: ort.SessionOptions) -> bool:
    """Registering twice ruins the options, and they do not tell what they hold.

    A node with no input never loads, and the reason says whether its op is known.
    """
    node = onnx.helper.make_node("LutSoftmax", [], ["y"], domain=OUR_DOMAIN)
    graph = onnx.helper.make_graph([node], "probe", [], [onnx.ValueInfoProto(name="y")])
    probe = onnx.ModelProto(ir_version=8, graph=graph, opset_import=[onnx.helper.make_opsetid(OUR_DOMAIN, 1)])
    try:
        ort.InferenceSession(probe.SerializeToString(), options, providers=["CPUExecutionProvider"])
    except Exception as error:
        return "not a registered" not in str(error)
    return True


def quiet_options() -> ort.SessionOptions:
    """Options for sessions of our own, whose failures we report and whose warnings are noise."""
    options = ort.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    # Several sessions take turns, and one that spins would starve the next.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    return options


def load_failure(model: Runnable, optimize: bool = True) -> str | None:
    """Why ONNX Runtime cannot load the model, or None if it can."""
    options = quiet_options()
    if not optimize:
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    try:
        session(model, threads=1, options=options)
    except Exception as error:  # ONNX Runtime's errors share no base class.
        return describe(error)
    return None


@contextmanager
def blaming_a_malformed(model: Runnable, label: str) -> Iterator[None]:
    """Patterns trust a node to fit its op. If one trips, ONNX Runtime says whether the model is at fault."""
    try:
        yield
    except OnnxlutError:
        raise
    except (LookupError, TypeError, ValueError, ArithmeticError) as error:
        if failure := load_failure(model, optimize=False):
            raise InputError(f"{label} is not a valid model: {failure}") from error
        raise


def describe(error: Exception) -> str:
    """An ONNX Runtime error on one line, without its prefix of codes."""
    message = " ".join(cause_of(error).split())
    *codes, words = message.split(" : ", 3) if message.startswith("[ONNXRuntimeError]") else [message]
    return words.rstrip(" :") or " ".join(codes)


@cache
def newest_opset() -> int:
    """The newest standard opset that this ONNX Runtime loads, which it tells only by trying."""
    for opset in range(onnx.defs.onnx_opset_version() + 2, 7, -1):
        x, y = (onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1]) for name in "xy")
        graph = onnx.helper.make_graph([onnx.helper.make_node("Neg", ["x"], ["y"])], "probe", [x], [y])
        probe = onnx.helper.make_model(
            graph, ir_version=8, opset_imports=[onnx.helper.make_opsetid("", opset)]
        )
        if load_failure(probe) is None:
            return opset
    return 7
