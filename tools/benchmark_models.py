"""Time whole models with the fused back end beside the same models quantized in other ways.

    python -m tools.benchmark_models MODELS [--case 'whisper*'] [--threads 1] [--keep FOLDER]

MODELS holds the folders that `python -m models NAME -o MODELS/NAME` makes.
"""

import logging
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnx
import onnxruntime as ort
from numpy.typing import NDArray
from onnxruntime.quantization import quantize_dynamic
from onnxruntime.transformers.optimizer import optimize_model

import onnxlut
from onnxlut.pipeline.rewriting import quantize_file
from onnxlut.quantize.settings import Quantization
from tools.timing import Call, fastest, processor

Feeds = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Subject:
    """A model file, and what ONNX Runtime's transformer optimizer must be told about it."""

    file: str
    model_type: str
    heads: int
    hidden_size: int


def _tokens(length: int, *extra: str) -> Feeds:
    ids = np.random.default_rng(0).integers(1000, 20000, (1, length))
    others = {"position_ids": np.arange(length)[None], "token_type_ids": np.zeros_like(ids)}
    return {"input_ids": ids, "attention_mask": np.ones_like(ids), **{name: others[name] for name in extra}}


def _spectrogram() -> Feeds:
    return {"input_features": np.random.default_rng(0).normal(0, 0.5, (1, 80, 3000)).astype(np.float32)}


_WHISPER = Subject("whisper-tiny/encoder_model.onnx", "bart", 6, 384)
_DISTILBERT = Subject("distilbert/model.onnx", "bert", 12, 768)
_MINILM = Subject("minilm/model.onnx", "bert", 12, 384)
_DISTILGPT2 = Subject("distilgpt2/model.onnx", "gpt2", 12, 768)
CASES: dict[str, tuple[Subject, Callable[[], Feeds]]] = {
    "whisper-tiny encoder": (_WHISPER, _spectrogram),
    **{f"distilbert {n}": (_DISTILBERT, partial(_tokens, n)) for n in (512, 128, 16)},
    **{f"minilm {n}": (_MINILM, partial(_tokens, n, "token_type_ids")) for n in (512, 128, 16)},
    "distilgpt2 1024": (_DISTILGPT2, partial(_tokens, 1024, "position_ids")),
}


def _optimize_and_quantize(subject: Subject, source: Path, output: Path) -> None:
    optimized = optimize_model(
        str(source), subject.model_type, subject.heads, subject.hidden_size, opt_level=0
    )
    if all(opset.domain != "com.microsoft" for opset in optimized.model.opset_import):
        optimized.model.opset_import.append(onnx.helper.make_opsetid("com.microsoft", 1))
    quantize_dynamic(
        optimized.model,
        output,
        per_channel=True,
        op_types_to_quantize=["MatMul", "Gather", "Attention", "EmbedLayerNormalization"],
        extra_options={"DefaultTensorType": onnx.TensorProto.FLOAT},
    )


_PLAIN = Quantization(scale_rows=False, float_ends=False)
_BUILDERS: dict[str, Callable[[Subject, Path, Path], object]] = {
    "quantized": lambda _, source, output: quantize_file(source, output),
    "plain quantizer": lambda _, source, output: quantize_file(source, output, _PLAIN),
    "optimizer": _optimize_and_quantize,
    "fused": lambda _, source, output: onnxlut.rewrite(source, output, backend="fused", check=False),
}


def _built(subject: Subject, models: Path, folder: Path, variant: str) -> Path:
    path = folder / f"{subject.file.replace('/', '-').removesuffix('.onnx')}.{variant.replace(' ', '-')}.onnx"
    if not path.exists():
        _BUILDERS[variant](subject, models / subject.file, path)
    return path


def _attention_ops(path: Path) -> str:
    """Shows whether the optimizer recognised the model's attention at all."""
    types = Counter(node.op_type for node in onnx.load(path).graph.node)
    return ", ".join(f"{n} {op}" for op, n in types.items() if "Attention" in op or op == "Softmax")


def _best_times(paths: dict[str, Path], feeds: Feeds, threads: int, rounds: int) -> dict[str, float]:
    """The sessions are too slow to load for each turn, so they stay, and spin only during a run."""
    runs: dict[str, Call] = {}
    for name, path in paths.items():
        options = ort.SessionOptions()
        options.add_session_config_entry("session.force_spinning_stop", "1")
        runs[name] = partial(onnxlut.session(path, threads, options=options).run, None, feeds)
    turns = [{name: fastest(run, 0.05) for name, run in runs.items()} for _ in range(rounds)]
    return {name: min(turn[name] for turn in turns) for name in runs}


@click.command(help=__doc__)
@click.argument("models", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--case", "globs", multiple=True, default=("*",), help=f"A glob over: {', '.join(CASES)}.")
@click.option("--threads", type=click.IntRange(1), default=1, show_default=True)
@click.option("--rounds", type=click.IntRange(1), default=3, show_default=True)
@click.option("--keep", type=click.Path(path_type=Path), help="Keep the built models here, and reuse them.")
def main(models: Path, globs: tuple[str, ...], threads: int, rounds: int, keep: Path | None) -> None:
    cases = {name: case for name, case in CASES.items() if any(fnmatch(name, glob) for glob in globs)}
    if not cases:
        raise click.BadParameter(f"the cases are {', '.join(CASES)}", param_hint="--case")
    for subject, _ in cases.values():
        if not (models / subject.file).exists():
            raise click.BadParameter(f"{models / subject.file} is missing", param_hint="MODELS")
    logging.disable(logging.WARNING)
    *peers, ours = _BUILDERS
    print(f"{processor()}, {threads} thread{'s' * (threads > 1)}: ms, and the fused model's speed-up\n")
    print(f"| Model and tokens | {' | '.join([ours, *peers])} | The optimizer left |")
    print(f"|---|{'--:|' * len(_BUILDERS)}---|")
    with tempfile.TemporaryDirectory() as temporary:
        folder = keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for name, (subject, feeds) in cases.items():
            paths = {variant: _built(subject, models, folder, variant) for variant in _BUILDERS}
            times = _best_times(paths, feeds(), threads, rounds)
            cells = [f"{times[peer] * 1e3:.1f} ({times[peer] / times[ours]:.2f}x)" for peer in peers]
            cells = [name, f"{times[ours] * 1e3:.1f}", *cells, _attention_ops(paths["optimizer"])]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
