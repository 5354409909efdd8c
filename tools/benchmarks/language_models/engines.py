"""One prompt and the steps after it, in the engine that a model's path calls for."""

import json
import math
import statistics
import subprocess
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import onnx
from onnx import helper

import onnxlut
from tools.common.generation import generate

_LOOK_UPS = ("Gather", "GatherBlockQuantized", "LutEmbedding")
# Their inputs after the seventh are rotary tables and the like, of which a step reads one row.
_WITH_TABLES = ("GroupQueryAttention", "LutGroupQueryAttention", "LutGroupQueryAttentionHalf")


@dataclass(frozen=True)
class Request:
    path: Path
    prompt: list[int]
    steps: list[int]  # Every engine is fed the same tokens, whatever it predicts.
    threads: int


@dataclass(frozen=True)
class Timing:
    prompt_seconds: float
    step_seconds: float  # The median.
    weight_bytes: int  # That a step reads.
    token_bytes: int  # Of the cache, for each token.


def measure(request: Request, llama_python: str) -> Timing:
    if request.path.suffix == ".gguf":
        worker = [llama_python, str(Path(__file__).with_name("llama_worker.py"))]
        text = json.dumps(vars(request), default=str)
        done = subprocess.run(worker, input=text, stdout=subprocess.PIPE, text=True, check=True)
        return Timing(**json.loads(done.stdout))
    return _in_genai(request) if request.path.is_dir() else _in_onnx_runtime(request)


def _in_genai(request: Request) -> Timing:
    decoder = json.loads((request.path / "genai_config.json").read_text())["model"]["decoder"]
    run = generate(request.path, request.prompt, len(request.steps), request.threads, [*request.steps, 0])
    weights, element_bytes = _stored(request.path / decoder["filename"])
    elements = 2 * decoder["num_hidden_layers"] * decoder["num_key_value_heads"] * decoder["head_size"]
    return Timing(run.first_seconds, run.step_seconds, weights, elements * element_bytes)


def _in_onnx_runtime(request: Request) -> Timing:
    """For optimum's names: each `present.*` output is the next step's `past_key_values.*`."""
    session = onnxlut.session(request.path, request.threads)
    shapes = {given.name: given.shape for given in session.get_inputs()}
    pasts = [name for name in shapes if name.startswith("past_key_values")]
    wanted = ["logits", *(name.replace("past_key_values", "present") for name in pasts)]
    caches = [np.zeros((1, shapes[name][1], 0, shapes[name][3]), np.float32) for name in pasts]
    seconds, length = [], 0
    for tokens in (request.prompt, *([token] for token in request.steps)):
        start, length = time.perf_counter(), length + len(tokens)
        feed = {"input_ids": np.array([tokens], np.int64), "attention_mask": np.ones((1, length), np.int64)}
        if "position_ids" in shapes:
            feed["position_ids"] = np.arange(length - len(tokens), length, dtype=np.int64)[None]
        _, *caches = session.run(wanted, feed | dict(zip(pasts, caches, strict=True)))
        seconds.append(time.perf_counter() - start)
    token_bytes = sum(x.nbytes for x in caches) // length
    return Timing(seconds[0], statistics.median(seconds[1:]), _stored(request.path)[0], token_bytes)


@cache
def _stored(path: Path) -> tuple[int, int]:
    """The bytes of the weights that a step reads whole, and of one element of the cache."""
    graph = onnx.load(path, load_external_data=False).graph
    read = {
        name
        for node in graph.node
        for name in (node.input[:7] if node.op_type in _WITH_TABLES else node.input)
        if node.op_type not in _LOOK_UPS
    }
    weights = sum(math.prod(t.dims) * _bits(t.data_type) // 8 for t in graph.initializer if t.name in read)
    past = next(given for given in graph.input if given.name.startswith("past"))
    return weights, _bits(past.type.tensor_type.elem_type) // 8


def _bits(element_type: int) -> int:
    nibbles = element_type in (onnx.TensorProto.INT4, onnx.TensorProto.UINT4)
    return 4 if nibbles else 8 * helper.tensor_dtype_to_np_dtype(element_type).itemsize
