"""Runs jobs on one runtime: `python -m tools.conformance.worker RUNTIME JOB...`"""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray

from onnxlut.runtime.others import OtherRunner
from tools.conformance.install import PYTHON_PACKAGES, RKNN_PYTHON
from tools.conformance.jobs import Tensors, fetch, store

Run = Callable[[Tensors], NDArray[Any]]


def _as_verify_does(runtime: str, model: Path, inputs: list[str], output: str) -> Run:
    runner = OtherRunner(model, runtime, threads=1)
    return lambda feed: runner(dict(feed))[output]


def _mnn(model: Path, inputs: list[str], output: str) -> Run:
    converted = str(model.with_suffix(".mnn"))
    # Not through MNN.tools, whose import installs and starts a log uploader.
    arguments = ["-f", "ONNX", "--modelFile", str(model), "--MNNModel", converted]
    import_module("_tools").mnnconvert(["mnnconvert", *arguments])
    mnn = import_module("MNN")
    expr = mnn.expr
    module = mnn.nn.load_module_from_file(converted, inputs, [output], precision_mode=expr.PrecisionMode.High)

    def variable(value: NDArray[Any]) -> Any:
        value, kind = (value, expr.float) if value.dtype.kind == "f" else (value.astype(np.int32), expr.int)
        return expr.const(value, list(value.shape), expr.NCHW, kind)

    def run(feed: Tensors) -> NDArray[Any]:
        results = module.forward([variable(feed[name]) for name in inputs])
        if not results:
            raise RuntimeError("it gave no output")
        return np.array(expr.convert(results[0], expr.NCHW).read())

    return run


def _opencv(model: Path, inputs: list[str], output: str) -> Run:
    net = import_module("cv2").dnn.readNetFromONNX(str(model))

    def run(feed: Tensors) -> NDArray[Any]:
        for name, value in feed.items():
            net.setInput(value, name)
        return np.array(net.forward(output))

    return run


def _ncnn(model: Path, inputs: list[str], output: str) -> Run:
    ncnn = import_module("ncnn")
    # The package's own launcher needs torch; the converter inside it does not.
    converter = [str(PYTHON_PACKAGES / "pnnx" / "pnnx"), model.name, "fp16=0"]

    def run(feed: Tensors) -> NDArray[Any]:
        (x,) = feed.values()
        shape = f"inputshape={list(x.shape)}".replace(" ", "")
        subprocess.run([*converter, shape], cwd=model.parent, check=True, capture_output=True)
        net, layers = ncnn.Net(), model.with_suffix(".ncnn.param")
        net.opt.use_bf16_storage = net.opt.use_fp16_storage = False
        if net.load_param(str(layers)) or net.load_model(str(model.with_suffix(".ncnn.bin"))):
            kinds = {line.split()[0] for line in layers.read_text().splitlines()[2:]}
            raise RuntimeError(f"it has no layer for {', '.join(sorted(k for k in kinds if '.' in k))}")
        extractor = net.create_extractor()
        extractor.input("in0", ncnn.Mat(x[0]).clone())
        return np.array(extractor.extract("out0")[1])[None]

    return run


def _tvm(model: Path, inputs: list[str], output: str) -> Run:
    tvm, frontend = import_module("tvm"), import_module("tvm.relax.frontend.onnx")
    proto = onnx.load(model)
    machine = tvm.relax.VirtualMachine(tvm.compile(frontend.from_onnx(proto), target="llvm"), tvm.cpu())
    names = [info.name for info in proto.graph.input]
    return lambda feed: np.array(machine["main"](*(tvm.runtime.tensor(feed[name]) for name in names)).numpy())


def _rknn(model: Path, inputs: list[str], output: str) -> Run:
    names = [info.name for info in onnx.load(model).graph.input]
    command = [os.environ[RKNN_PYTHON], "-I", str(Path(__file__).with_name("rknn_simulator.py")), model.name]

    def run(feed: Tensors) -> NDArray[Any]:
        np.savez(model.with_name("rknn.npz"), *(feed[name] for name in names))
        done = subprocess.run(
            [*command, "rknn.npz", "rknn.npy"], cwd=model.parent, capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"it ended with {done.returncode}: {done.stderr.strip()[-300:]}")
        return np.array(np.load(model.with_name("rknn.npy")))

    return run


_OPENERS: dict[str, Callable[[Path, list[str], str], Run]] = {
    "openvino": partial(_as_verify_does, "openvino"),
    "tract": partial(_as_verify_does, "tract"),
    "mnn": _mnn,
    "opencv": _opencv,
    "ncnn": _ncnn,
    "qnn": partial(_as_verify_does, "qnn"),
    "iree": partial(_as_verify_does, "iree"),
    "tvm": _tvm,
    "rknn": _rknn,
}


def _work(runtime: str, folder: Path) -> None:
    job = json.loads((folder / "job.json").read_text())
    opened = cache(partial(_OPENERS[runtime], folder / "model.onnx", list(job["feeds"][0]), job["output"]))
    results: list[object] = []
    for number, entries in enumerate(job["feeds"]):
        try:
            output = opened()({name: fetch(folder, entry) for name, entry in entries.items()})
            results.append(store(folder / f"{runtime}.{number}", output))
        except Exception as error:
            results.append(" ".join(str(error).split()).replace(f"{folder}/", ""))
    (folder / f"{runtime}.json").write_text(json.dumps(results))


if __name__ == "__main__":
    for argument in sys.argv[2:]:
        _work(sys.argv[1], Path(argument))
