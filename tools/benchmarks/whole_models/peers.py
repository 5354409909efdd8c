"""OpenVINO and CTranslate2, each at its fastest settings that need no calibration data."""

import importlib
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper, numpy_helper

from models.recipes import RECIPES
from tools.benchmarks.whole_models.cases import Feeds, Subject
from tools.benchmarks.whole_models.contender import Contender, Workshop
from tools.common.timing import fastest

OPENVINO, CTRANSLATE2 = "OpenVINO", "CTranslate2"

# Whether the weights have 8 bits, and the settings. Which is fastest depends on the case.
OPENVINO_SETTINGS: dict[str, tuple[bool, dict[str, object]]] = {
    "bf16": (False, {"INFERENCE_PRECISION_HINT": "bf16"}),
    "8-bit weights, bf16": (True, {"INFERENCE_PRECISION_HINT": "bf16"}),
    "dynamic int8": (True, {"INFERENCE_PRECISION_HINT": "f32", "DYNAMIC_QUANTIZATION_GROUP_SIZE": 128}),
}
# Xenova's is an ONNX export of this one.
_CHECKPOINTS = {"minilm": "sentence-transformers/all-MiniLM-L6-v2"}
_STEPS = 16


def _compress(source: Path, output: Path) -> None:
    """8-bit weights with a scale for each column, in the form that OpenVINO keeps compressed."""
    model = onnx.load(source)
    graph, stored = model.graph, {tensor.name: tensor for tensor in model.graph.initializer}
    nodes = []
    for name in sorted({n.input[1] for n in graph.node if n.op_type in ("MatMul", "Gemm")} & stored.keys()):
        weights = numpy_helper.to_array(stored[name])
        scales = np.maximum(abs(weights).max(0, keepdims=True), 1e-30) / np.float32(127)
        arrays = (
            (np.rint(weights / scales) + 128).astype(np.uint8),
            np.full(scales.shape, 128, np.uint8),
            scales,
        )
        graph.initializer.remove(stored[name])
        graph.initializer.extend(numpy_helper.from_array(a, f"{name}:{i}") for i, a in enumerate(arrays))
        nodes += [helper.make_node("Cast", [f"{name}:{i}"], [f"{name}:f{i}"], to=1) for i in (0, 1)]
        nodes.append(helper.make_node("Sub", [f"{name}:f0", f"{name}:f1"], [f"{name}:centred"]))
        nodes.append(helper.make_node("Mul", [f"{name}:centred", f"{name}:2"], [name]))
    for node in reversed(nodes):
        graph.node.insert(0, node)
    onnx.save(model, output)


def in_openvino(
    shop: Workshop, subject: Subject, threads: int, without: tuple[str, ...]
) -> dict[str, Contender]:
    """`without` names settings to skip. One may crash the process on some CPUs."""
    modules: dict[str, Any] = sys.modules
    modules["openvino_telemetry"] = None  # Or the import sends an event.
    core, source = importlib.import_module("openvino").Core(), subject.path(shop.models)
    found = {}
    for label, (compressed, settings) in OPENVINO_SETTINGS.items():
        if label in without:
            continue
        path = shop.made(subject, "openvino.onnx", partial(_compress, source)) if compressed else source
        more = {"INFERENCE_NUM_THREADS": threads, "ENABLE_CPU_PINNING": False}
        compiled = core.compile_model(str(path), "CPU", settings | more)
        found[f"{OPENVINO}: {label}"] = Contender(partial(_infer, compiled, compiled.create_infer_request()))
    return found


def _infer(compiled: Any, request: Any, feeds: Feeds) -> NDArray[Any]:
    inputs = {port: feeds[name] for port in compiled.inputs for name in port.get_names() if name in feeds}
    return np.asarray(request.infer(inputs, share_inputs=True, share_outputs=True)[0])


def _convert(shop: Workshop, subject: Subject, output: Path) -> None:
    """Its converter needs torch and transformers, which the exports' environment has."""
    checkpoint = _CHECKPOINTS.get(subject.recipe, RECIPES[subject.recipe].checkpoint)
    command = ["-m", "ctranslate2.converters.transformers", "--model", checkpoint, "--quantization", "int8"]
    subprocess.run([str(shop.export_python), *command, "--output_dir", str(output)], check=True)


class _Generator(Contender):
    def __init__(self, model: Any) -> None:
        self._model = model
        super().__init__(self._logits)

    def _logits(self, feeds: Feeds) -> NDArray[Any]:
        ids = feeds.get("prompt", feeds["input_ids"])
        return np.asarray(self._model.forward_batch(ids.tolist()))[:, -feeds["input_ids"].shape[1] :]

    def seconds(self, feeds: Feeds) -> float:
        """It keeps its cache to itself, so a step is told from how much longer more steps take."""
        if "prompt" not in feeds:
            return super().seconds(feeds)
        prompt = [["the"] * (feeds["prompt"].size - _STEPS // 2)]
        generate = partial(self._model.generate_batch, prompt, include_prompt_in_result=False)
        short, long = (fastest(partial(generate, min_length=n, max_length=n), 0) for n in (1, 1 + _STEPS))
        return (long - short) / _STEPS


def in_ctranslate2(shop: Workshop, subject: Subject, threads: int) -> Contender:
    library = importlib.import_module("ctranslate2")
    folder = str(shop.made(subject, "ctranslate2", partial(_convert, shop, subject)))
    settings = {"compute_type": "int8", "intra_threads": threads}
    if subject.family == "gpt2":
        return _Generator(library.Generator(folder, **settings))
    if subject.family == "bart":
        whisper, view = library.models.Whisper(folder, **settings), library.StorageView.from_array
        return Contender(
            lambda f: np.asarray(whisper.encode(view(np.ascontiguousarray(f["input_features"]))))
        )
    encoder = library.Encoder(folder, **settings)
    # It has no classifier, so that is done here, in float.
    tensors = onnx.load(subject.path(shop.models)).graph.initializer
    head = {t.name: numpy_helper.to_array(t) for t in tensors if "classifier" in t.name}

    def encode(feeds: Feeds) -> NDArray[Any]:
        states = np.asarray(encoder.forward_batch(feeds["input_ids"].tolist()).last_hidden_state)
        if not head:
            return states
        hidden = np.maximum(states[:, 0] @ head["pre_classifier.weight"].T + head["pre_classifier.bias"], 0)
        return np.asarray(hidden @ head["classifier.weight"].T + head["classifier.bias"])

    return Contender(encode)
