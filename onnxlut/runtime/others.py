"""Running a model on OpenVINO, tract, QNN or IREE, which are optional."""

import importlib
import importlib.util
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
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
from onnxlut.model.protos import MICROSOFT, OUR_DOMAIN, all_nodes, is_op, output_names
from onnxlut.runtime.compilers import COMPILERS, Tensors, with_shapes
from onnxlut.runtime.isolated import Isolated


@dataclass(frozen=True)
class _Extra:
    title: str
    modules: tuple[str, ...]
    packages: str


_EXTRAS = {
    "openvino": _Extra("OpenVINO", ("openvino",), "openvino"),
    "tract": _Extra("tract", ("tract",), "tract"),
    "qnn": _Extra("QNN", ("onnxruntime_qnn",), "onnxruntime-qnn"),
    "iree": _Extra("IREE", ("iree.compiler", "iree.runtime"), "iree-base-compiler iree-base-runtime"),
}
_TELEMETRY = "openvino_telemetry"
_IMPORTING = threading.Lock()
_LONGEST_CAUSE = 400
# Each holds a copy of the weights.
_TRACT_PLANS_KEPT = 2


class OtherRunner:
    """A function from a feed to the outputs by name. Shapes may change from one feed to the next.

    tract's Python package and IREE always compute on one thread.
    """

    def __init__(self, model: Path, runtime: str, threads: int | None = None) -> None:
        check_choice("runtime", runtime, tuple(_EXTRAS))
        # Loading checks that external data stays in the model's folder, which these runtimes may not.
        self._model, self._proto, self._title = model, load(model).proto, _EXTRAS[runtime].title
        refuse_custom_ops(self._proto, str(model), self._title)
        module = _import(runtime)
        self.isolated = Isolated(runtime, model, threads) if runtime in COMPILERS else None
        with _explained(f"{self._title} cannot load {model}", self._proto):
            self._compute = self.isolated or (
                _openvino(module, model, threads) if runtime == "openvino" else _tract(module, model)
            )

    def __call__(self, feed: Tensors) -> Tensors:
        with _explained(f"{self._title} cannot run {self._model}", self._proto):
            return dict(zip(output_names(self._proto.graph), self._compute(feed), strict=True))

    def close(self) -> None:
        if self.isolated:
            self.isolated.close()


def refuse_custom_ops(model: ModelProto, label: str, runtime: str) -> None:
    if any(node.domain == OUR_DOMAIN for node in all_nodes(model)):
        raise InputError(
            f"{label} holds {OUR_DOMAIN} ops, which only ONNX Runtime's CPU provider can run: "
            f"for {runtime}, rewrite the original with --backend graph"
        )


def _import(runtime: str) -> ModuleType | None:
    """A compiler is only looked for, since its own process imports it."""
    extra = _EXTRAS[runtime]
    try:
        if runtime in COMPILERS:
            if missing := [name for name in extra.modules if importlib.util.find_spec(name) is None]:
                raise ImportError(f"No module named {missing[0]!r}")
            return None
        with _IMPORTING, _hidden(_TELEMETRY):
            return importlib.import_module(extra.modules[0])
    except (ImportError, OSError) as error:
        raise InputError(
            f"--runtime {runtime} needs the {runtime!r} extra ({cause_of(error)}): "
            f'run `pip install ".[{runtime}]"` in a clone of onnxlut, or `pip install {extra.packages}`'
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
    def plan_for(*shapes: tuple[int, ...]) -> Any:
        """From a copy with no recorded symbols, which tract would refuse to equate with these sizes."""
        with tempfile.TemporaryDirectory(prefix="onnxlut-", ignore_cleanup_errors=True) as folder:
            sized = with_shapes(model, dict(zip(names, shapes, strict=True)), Path(folder, "model.onnx"))
            return tract.onnx().load(sized).into_model().into_runnable()

    def compute(feed: Tensors) -> list[NDArray[Any]]:
        values = [np.asarray(feed[name]) for name in names]
        if general is not None:
            with suppress(tract.TractError):
                return [tensor.to_numpy() for tensor in general.run(values)]
        return [tensor.to_numpy() for tensor in plan_for(*(value.shape for value in values)).run(values)]

    return compute


@contextmanager
def _explained(failure: str, model: ModelProto) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # No runtime has one base class for its errors.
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
        return "Not every runtime takes its 8-bit products: rewrite with --weights-only or --no-quantize"
    return "See whether the original model runs there, or use --runtime ort"
