"""8-bit ONNX transformers that need no divider."""

import importlib
import os
import threading
from typing import TYPE_CHECKING, Any

from onnxlut.errors import CheckError, InputError, OnnxlutError, OutputError
from onnxlut.version import VERSION

# ONNX Runtime reads this once, when it is first imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__version__ = VERSION

if TYPE_CHECKING:
    from onnxlut.arithmetic.softmax import softmax
    from onnxlut.hardware import TablesResult, tables
    from onnxlut.packaging import MobileResult, mobile
    from onnxlut.parity.result import VerifyResult
    from onnxlut.parity.verifying import verify
    from onnxlut.pipeline.inspection import Inspection, inspect
    from onnxlut.pipeline.plan import Plan
    from onnxlut.pipeline.report import RewriteReport
    from onnxlut.pipeline.rewriting import RewriteResult, rewrite
    from onnxlut.runtime.sessions import library_path, session
    from onnxlut.tuning.tuner import TuneResult, tune

# Imported on first use, so that `onnxlut --help` does not wait for onnx and onnxruntime.
_HOMES = {
    "Inspection": "pipeline.inspection",
    "MobileResult": "packaging",
    "Plan": "pipeline.plan",
    "RewriteReport": "pipeline.report",
    "RewriteResult": "pipeline.rewriting",
    "TablesResult": "hardware",
    "TuneResult": "tuning.tuner",
    "VerifyResult": "parity.result",
    "inspect": "pipeline.inspection",
    "library_path": "runtime.sessions",
    "mobile": "packaging",
    "rewrite": "pipeline.rewriting",
    "session": "runtime.sessions",
    "softmax": "arithmetic.softmax",
    "tables": "hardware",
    "tune": "tuning.tuner",
    "verify": "parity.verifying",
}
# Threads that import a package and its modules in different orders would be given half-made modules.
_IMPORTING = threading.RLock()

__all__ = [
    "CheckError",
    "InputError",
    "Inspection",
    "MobileResult",
    "OnnxlutError",
    "OutputError",
    "Plan",
    "RewriteReport",
    "RewriteResult",
    "TablesResult",
    "TuneResult",
    "VerifyResult",
    "inspect",
    "library_path",
    "mobile",
    "rewrite",
    "session",
    "softmax",
    "tables",
    "tune",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name == "testing":  # It takes the lock itself, also when it is imported by name.
        return importlib.import_module("onnxlut.testing")
    if name not in _HOMES:
        raise AttributeError(f"module 'onnxlut' has no attribute {name!r}")
    with _IMPORTING:
        return getattr(importlib.import_module(f"onnxlut.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
