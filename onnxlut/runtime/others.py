"""Running a model on OpenVINO or tract, which are optional."""

import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import ModelProto

from onnxlut.choices import check_choice
from onnxlut.errors import InputError, cause_of
from onnxlut.model.files.load import load
from onnxlut.model.protos import MICROSOFT, OUR_DOMAIN, all_nodes, is_op
from onnxlut.runtime.runners import Runner

Tensors = dict[str, NDArray[Any]]

_TITLES = {"openvino": "OpenVINO", "tract": "tract"}
_TELEMETRY = "openvino_telemetry"
_IMPORTING = threading.Lock()
_LONGEST_CAUSE = 400
# Each holds a copy of the weights.
_TRACT_PLANS_KEPT = 2


def open_runner(model: Path, runtime: str, threads: int | None = None) -> Runner:
    """A function from a feed to the outputs by name. Shapes may change from one feed to the next.

    tract's Python package always computes on one thread.
    """
    check_choice("runtime", runtime, tuple(_TITLES))
    # Loading checks that external data stays in the model's folder, which these runtimes may not.
    proto = load(model).proto
    if any(node.domain == OUR_DOMAIN for node in all_nodes(proto)):
        raise InputError(
            f"{model} holds {OUR_DOMAIN} ops, which only ONNX Runtime can load: "
            f"for {_TITLES[runtime]}, rewrite the original with --backend graph"
        )
    module = _import(runtime)
    with _explained(f"{_TITLES[runtime]} cannot load {model}", proto):
        compute = _openvino(module, model, threads) if runtime == "openvino" else _tract(module, model)
    names = [output.name for output in proto.graph.output]

    def run(feed: Tensors) -> Tensors:
        with _explained(f"{_TITLES[runtime]} cannot run {model}", proto):
            return dict(zip(names, compute(feed), strict=True))

    return run


def _import(runtime: str) -> ModuleType:
    try:
        with _IMPORTING, _hidden(_TELEMETRY):
            return importlib.import_module(runtime)
    except (ImportError, OSError) as error:
        raise InputError(
            f"--runtime {runtime} needs the {runtime!r} extra ({cause_of(error)}): "
            f'run `pip install ".[{runtime}]"` in a clone of onnxlut, or `pip install {runtime}`'
        ) from None


@contextmanager
def _hidden(name: str) -> Iterator[None]:
    """Importing OpenVINO sends an event, unless it finds no telemetry package and settles for its stub."""
    modules: dict[str, Any] = sys.modules
    previous = {name: modules[name]} if name in modules else {}
    modules[name] = None
    try:
        yield
    finally:
        del modules[name]
        modules.update(previous)


def _openvino(openvino: Any, model: Path, threads: int | None) -> Callable[[Tensors], list[NDArray[Any]]]:
    # Left alone, it computes in bfloat16 where the CPU has that, and quantizes activations of its own accord.
    settings: dict[str, object] = {
        "INFERENCE_PRECISION_HINT": "f32",
        "EXECUTION_MODE_HINT": "ACCURACY",
        "DYNAMIC_QUANTIZATION_GROUP_SIZE": 0,
    }
    if threads:
        settings["INFERENCE_NUM_THREADS"] = threads
    core = openvino.Core()
    compiled = core.compile_model(core.read_model(str(model)), "CPU", settings)

    def compute(feed: Tensors) -> list[NDArray[Any]]:
        # It drops inputs that nothing reads, and gives a port the names of values that it merged into it.
        ports = {name: port for port in compiled.inputs for name in port.get_names()}
        results = compiled({ports[name]: value for name, value in feed.items() if name in ports})
        return [results[number] for number in range(len(compiled.outputs))]

    return compute


def _tract(tract: Any, model: Path) -> Callable[[Tensors], list[NDArray[Any]]]:
    declared = tract.onnx().load(model)
    names = [declared.input_name(number) for number in range(declared.input_count())]
    general = None
    with suppress(tract.TractError):  # It cannot follow every model's sizes as symbols.
        general = declared.into_model().into_runnable()

    @lru_cache(_TRACT_PLANS_KEPT)
    def plan_for(*facts: str) -> Any:
        sized = tract.onnx().load(model)
        for number, fact in enumerate(facts):
            sized.set_input_fact(number, fact)
        for number in range(sized.output_count()):
            sized.set_output_fact(number, None)
        return sized.into_model().into_runnable()

    def compute(feed: Tensors) -> list[NDArray[Any]]:
        values = [np.asarray(feed[name]) for name in names]
        if general is not None:
            with suppress(tract.TractError):
                return [tensor.to_numpy() for tensor in general.run(values)]
        return [tensor.to_numpy() for tensor in plan_for(*map(_tract_fact, values)).run(values)]

    return compute


def _tract_fact(value: NDArray[Any]) -> str:
    kind = "bool" if value.dtype == bool else f"{value.dtype.kind}{8 * value.itemsize}"
    return ",".join([*map(str, value.shape), kind])


@contextmanager
def _explained(failure: str, model: ModelProto) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Neither runtime has one base class for its errors.
        raise InputError(f"{failure}: {_cause(error)}. {_way_round(model)}") from None


def _cause(error: Exception) -> str:
    """Without tract's backtrace, or the source positions that OpenVINO starts with."""
    lines = cause_of(error).partition("Stack backtrace")[0].splitlines()
    text = " ".join(word for line in lines if not line.startswith("Exception from") for word in line.split())
    text = text or type(error).__name__
    return text.rstrip(".") if len(text) <= _LONGEST_CAUSE else f"{text[:_LONGEST_CAUSE]} .."


def _way_round(model: ModelProto) -> str:
    nodes = list(all_nodes(model))
    if any(node.domain == MICROSOFT for node in nodes):
        return (
            f"It holds {MICROSOFT} ops: rewrite an export that ONNX Runtime's optimizer has not been run on"
        )
    if any(is_op(node, "DynamicQuantizeLinear", "MatMulInteger") for node in nodes):
        return "It uses 8-bit products, which not every runtime takes: rewrite with --no-quantize"
    return "See whether the original model runs there, or use --runtime ort"
