"""`onnxlut verify --runtime`, as a user runs it, with a decoy in the place of OpenVINO's telemetry."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import onnx

import onnxlut
from tools import small_models
from tools.conformance.cases import one_op_model
from tools.conformance.install import COMPILER_PACKAGES, PYTHON_PACKAGES, ROOT

_NOTICED = "telemetry was imported"
# Below opset 14, dynamic sizes need more nodes. A toolchain has to fold them once the sizes are fixed.
_OLD_ATTENTION = """<ir_version: 6, opset_import: ["": 11]>
g (float[b, 2, n, 8] q, float[b, 2, 8, n] k, float[b, 2, n, 8] v) => (float[b, 2, n, 8] y) {
    s = MatMul(q, k)  p = Softmax<axis = 3>(s)  y = MatMul(p, v) }"""


def checks(folder: Path) -> Iterator[tuple[str, str | None]]:
    """The name of each check, and its fault if it has one."""
    (folder / "openvino_telemetry.py").write_text(f"print({_NOTICED!r})\nraise ImportError\n")
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(map(str, (folder, PYTHON_PACKAGES, COMPILER_PACKAGES, ROOT))),
    }

    def python(*arguments: str) -> tuple[int, str]:
        command = [sys.executable, *arguments]
        result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        return result.returncode, result.stdout + result.stderr

    _, said = python("-c", "import openvino")
    yield "a plain import of OpenVINO reaches the decoy", None if _NOTICED in said else said

    source = one_op_model("Softmax", 17, "batch, length")
    onnx.save(source, folder / "original.onnx")
    onnxlut.rewrite(source, folder / "fine.onnx")
    onnxlut.rewrite(source, folder / "coarse.onnx", method="rexp", bits=2)
    for runtime in "openvino", "tract", "qnn", "iree":
        for model, expected in ("fine.onnx", 0), ("coarse.onnx", 1):
            status, said = python("-m", "onnxlut", "verify", "original.onnx", model, "--runtime", runtime)
            right = status == expected and _NOTICED not in said and "Traceback" not in said
            yield f"{model} on {runtime} exits {expected}, with no telemetry", None if right else said

    onnx.save(small_models.encoder(layers=1), folder / "encoder.onnx")
    for quantize, fact in (False, "runs a float model whole"), (True, "leaves 8-bit products on the CPU"):
        onnxlut.rewrite(
            folder / "encoder.onnx", folder / "npu.onnx", shapes={"input_ids": (1, 16)}, quantize=quantize
        )
        status, said = python(
            "-m", "onnxlut", "verify", "encoder.onnx", "npu.onnx", "--runtime=qnn", "--json=npu.json"
        )
        found = {} if status else json.loads((folder / "npu.json").read_text())
        whole = (found.get("partitions"), found.get("cpu_ops")) == (1, {})
        right = "MatMulInteger" in found.get("cpu_ops", ()) if quantize else whole
        yield f"QNN {fact}", None if right else said

    onnx.save(onnx.parser.parse_model(_OLD_ATTENTION), folder / "old.onnx")
    onnxlut.rewrite(folder / "old.onnx", folder / "old.lut.onnx", quantize=False)
    for runtime, partitions in ("qnn", 1), ("iree", None):
        options = f"--runtime={runtime}", "--min-sqnr=30", "--json=old.json"
        status, said = python("-m", "onnxlut", "verify", "old.onnx", "old.lut.onnx", *options)
        right = not status and json.loads((folder / "old.json").read_text())["partitions"] == partitions
        yield f"{runtime} runs attention of opset 11 with dynamic sizes whole", None if right else said
