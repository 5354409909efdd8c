"""ONNX Runtime's converter to its `.ort` format, kept away from the user's files and process."""

import os
import subprocess
import sys
from pathlib import Path

import onnxruntime

from onnxlut.errors import InputError
from onnxlut.model.protos import OUR_DOMAIN
from onnxlut.runtime import sessions

CONFIG = "required_operators.config"

_CONVERTER = "onnxruntime.tools.convert_onnx_models_to_ort"
_LEVEL_VARIABLE = "ORT_CONVERT_ONNX_MODELS_TO_ORT_OPTIMIZATION_LEVEL"


def convert(model: Path, label: str, style: str) -> tuple[Path, list[str]]:
    """Convert a model that is alone in a folder of ours. Returns the `.ort`, and its config's lines.

    The converter prints, sets up the root logger and reads the environment, so it gets its own process.
    """
    model = model.resolve()
    output = model.parent / "converted"
    command = [sys.executable, "-m", _CONVERTER, str(model), "--output_dir", str(output)]
    command += ["--optimization_style", style.capitalize(), "--target_platform", "arm"]
    command += ["--custom_op_library", sessions.library_path()] if sessions.has_library() else []
    search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path if entry)
    settings = {
        _LEVEL_VARIABLE: "all",
        "PYTHONPATH": search_path,
        "PYTHONUTF8": "1",
        "PYTHONIOENCODING": "utf-8",
    }
    done = subprocess.run(
        command,
        cwd=model.parent,
        env=os.environ | settings,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    if done.returncode:
        cause = _cause(done, model).replace(str(model), label)
        if OUR_DOMAIN in cause:
            sessions.library_path()
        raise InputError(f"ONNX Runtime cannot convert {label}: {cause}")
    (result,), (config,) = output.glob("*.ort"), output.glob("*.config")
    lines = config.read_text(encoding="utf-8").splitlines()
    return result, [line for line in lines if not line.startswith("#")]


def _cause(done: "subprocess.CompletedProcess[str]", model: Path) -> str:
    if words := done.stdout.partition(f"Error converting {model}: ")[2].strip():
        return sessions.describe(Exception(words))
    crashed = f"its converter stopped with status {done.returncode}"
    return done.stderr.strip().splitlines()[-1] if "Traceback" in done.stderr else crashed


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
