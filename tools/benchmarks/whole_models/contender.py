"""What is timed, and the contenders that ONNX Runtime runs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import onnx
import onnxruntime as ort
from numpy.typing import NDArray
from onnxruntime.quantization import quantize_dynamic
from onnxruntime.transformers.optimizer import optimize_model

import onnxlut
from tools.benchmarks.whole_models.cases import Feeds, Subject
from tools.common.timing import fastest, saturates

FLOAT, PLAIN, OPTIMIZED, FUSED = "ORT float", "ORT quantized", "ORT optimized", "fused"


@dataclass(frozen=True)
class Workshop:
    """Where the float models are, and where what is made of them is kept."""

    models: Path
    folder: Path
    export_python: Path | None

    def made(self, subject: Subject, variant: str, make: Callable[[Path], object]) -> Path:
        path = self.folder / f"{subject.recipe}.{variant.replace(' ', '-')}"
        if not path.exists():
            make(path)
        return path


class Contender:
    """`run` gives the model's first output."""

    def __init__(self, run: Callable[[Feeds], NDArray[Any]]) -> None:
        self.run = run

    def seconds(self, feeds: Feeds) -> float:
        return fastest(partial(self.run, feeds), 0.1, least=1)


def _quantize(subject: Subject, source: Path, output: Path) -> None:
    """Convolutions stay float, since ConvInteger is slower."""
    settings = {"per_channel": True, "reduce_range": saturates()}
    quantize_dynamic(onnx.load(source), output, op_types_to_quantize=["MatMul", "Gather"], **settings)


def _optimize_and_quantize(subject: Subject, source: Path, output: Path) -> None:
    optimized = optimize_model(str(source), subject.family, subject.heads, subject.width, opt_level=0)
    if all(opset.domain != "com.microsoft" for opset in optimized.model.opset_import):
        optimized.model.opset_import.append(onnx.helper.make_opsetid("com.microsoft", 1))
    quantize_dynamic(
        optimized.model,
        output,
        per_channel=True,
        reduce_range=saturates(),
        op_types_to_quantize=["MatMul", "Gather", "Attention", "EmbedLayerNormalization"],
        extra_options={"DefaultTensorType": onnx.TensorProto.FLOAT},
    )


def _rewrite(backend: str, subject: Subject, source: Path, output: Path) -> None:
    onnxlut.rewrite(source, output, backend=backend, check=False)


BUILDERS: dict[str, Callable[[Subject, Path, Path], None]] = {
    PLAIN: _quantize,
    OPTIMIZED: _optimize_and_quantize,
    **{backend: partial(_rewrite, backend) for backend in ("graph", "op", FUSED)},
}


def model_file(shop: Workshop, subject: Subject, name: str) -> Path:
    source = subject.path(shop.models)
    if name == FLOAT:
        return source
    return shop.made(subject, f"{name}.onnx", partial(BUILDERS[name], subject, source))


def in_onnx_runtime(path: Path, threads: int) -> Contender:
    options = ort.SessionOptions()
    options.log_severity_level = 3
    # The sessions stay loaded and take turns, so their threads may spin only during a run.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    session = onnxlut.session(path, threads, options=options)
    names = [entry.name for entry in session.get_inputs()]
    return Contender(lambda feeds: session.run(None, {name: feeds[name] for name in names})[0])
