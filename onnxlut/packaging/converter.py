"""ONNX Runtime's converter to its `.ort` format, kept away from the user's files and terminal."""

import io
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from unittest import mock

import onnxruntime

from onnxlut.errors import InputError
from onnxlut.runtime import sessions

CONFIG = "required_operators.config"

_FATAL_ONLY, _WARNINGS = 4, 2
_LEVEL_VARIABLE = "ORT_CONVERT_ONNX_MODELS_TO_ORT_OPTIMIZATION_LEVEL"


def convert(model: Path, label: str, style: str) -> tuple[Path, list[str]]:
    """Convert a model that is alone in a folder of ours. Returns the `.ort`, and its config's lines."""
    output = model.parent / "converted"
    with _hushed():
        from onnxruntime.tools.convert_onnx_models_to_ort import OptimizationStyle, convert_onnx_models_to_ort

        try:
            convert_onnx_models_to_ort(
                model,
                output,
                [OptimizationStyle[style.capitalize()]],
                Path(sessions.library_path()) if sessions.has_library() else None,
                target_platform="arm",
            )
        except OSError:
            raise
        except Exception as error:  # ONNX Runtime's errors share no base class.
            if "ai.onnxlut" in str(error):
                sessions.library_path()
            cause = sessions.describe(error).replace(str(model.resolve()), label)
            raise InputError(f"ONNX Runtime cannot convert {label}: {cause}") from None
    (result,), (config,) = output.glob("*.ort"), output.glob("*.config")
    return result, [line for line in config.read_text().splitlines() if not line.startswith("#")]


def merged_config(lines: list[str]) -> str:
    """One `domain;opset;op,op` line for each domain and opset, as a minimal build reads them."""
    ops: dict[tuple[str, int], set[str]] = {}
    for line in lines:
        domain, opset, names = line.split(";")
        ops.setdefault((domain, int(opset)), set()).update(names.split(","))
    rows = (f"{domain};{opset};{','.join(sorted(names))}\n" for (domain, opset), names in sorted(ops.items()))
    return "# For ONNX Runtime's build.py --include_ops_by_config\n" + "".join(rows)


def reference_session(model: Path, style: str) -> onnxruntime.InferenceSession:
    """The `.onnx`, optimized as the converter does it.

    Other fusions round differently, and a rounding that flips a quantized value is no longer small.
    """
    options = sessions.quiet_options()
    options.add_session_config_entry("session.qdqisint8allowed", "1")
    if style == "runtime":
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    if sessions.has_library():
        options.register_custom_ops_library(sessions.library_path())
    return onnxruntime.InferenceSession(
        str(model), options, providers=["CPUExecutionProvider"], disabled_optimizers=["NchwcTransformer"]
    )


@contextmanager
def _hushed() -> Iterator[None]:
    """The converter prints, logs, sets up the root logger, and takes a setting from the environment."""
    root, disabled = logging.getLogger(), logging.root.manager.disable
    placeholder = logging.NullHandler()
    root.addHandler(placeholder)
    logging.disable(logging.INFO)
    onnxruntime.set_default_logger_severity(_FATAL_ONLY)
    try:
        with redirect_stdout(io.StringIO()), mock.patch.dict(os.environ, {_LEVEL_VARIABLE: "all"}):
            yield
    finally:
        onnxruntime.set_default_logger_severity(_WARNINGS)
        logging.disable(disabled)
        root.removeHandler(placeholder)
