"""python -m tools.accuracy.real_models: rewrite real exports with every back end, run them, and compare.

Exits 1 if a softmax is left, or if an output strays from the original's. With --no-divider it also does
if a hard op is left, or if that flag costs float weights over 1 dB.
"""

import shutil
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import onnx
from PIL import Image, ImageDraw

import onnxlut
from onnxlut.choices import BACKENDS
from tools.evaluation.building import export, rewrite_all
from tools.evaluation.runtime import Array, Model
from tools.evaluation.tasks.audio import log_mel, speak
from tools.evaluation.tasks.decoding import Decoder, load_pair
from tools.evaluation.tasks.detection import pixels
from tools.evaluation.tasks.speech import whisper_prompt
from tools.evaluation.tasks.text import Tokenizer, read_json
from tools.evaluation.tasks.translation import PREFIX

TEXTS = [
    "A warm and clever film.",
    "The plot drags on for hours, and not one of the actors seems to want to be there.",
    "The train to the coast leaves at noon.",
]
GERMAN = "Der Zug an die Küste fährt am Mittag ab."
STEPS = 8
# A wrong axis or a lost mask gives about 10 dB or less. Quantized weights are the larger error.
MIN_SQNR = {False: 25.0, True: 15.0}
MOST_LOSS_DB = 1

_SOFTMAX_OPS = {"Softmax", "Attention", "QAttention", "MultiHeadAttention", "GroupQueryAttention"}


class Outcome(NamedTuple):
    replaced: int
    fused: int
    left: int
    sqnr: float


def encode(folder: Path) -> Array:
    feeds = Tokenizer(folder).feeds(TEXTS)
    output = Model(folder / "model.onnx").first(feeds)
    # Where there is a state for each token, those of the padding mean nothing.
    return np.asarray(output[feeds["attention_mask"] == 1]) if output.ndim == 3 else output


def continue_left_padded(folder: Path) -> Array:
    feeds = Tokenizer(folder).feeds(TEXTS, left=True)
    logits = Model(folder / "model.onnx").first(feeds)
    if not np.isfinite(logits).all():
        raise click.ClickException(f"{folder}: the padding's rows of -inf gave NaN")
    return _centred(logits[feeds["attention_mask"] == 1])


def translate(folder: Path) -> Array:
    (encoder, decoder), tokenizer = load_pair(folder, 1), Tokenizer(folder)
    feeds = tokenizer.feeds([PREFIX + text for text in TEXTS])
    context = {
        "encoder_hidden_states": encoder.first(feeds),
        "encoder_attention_mask": feeds["attention_mask"],
    }
    start = read_json(folder / "config.json")["decoder_start_token_id"]
    return _decode(Decoder(decoder, context), len(TEXTS), [start], tokenizer.ids(GERMAN))


def transcribe(folder: Path) -> Array:
    encoder, decoder = load_pair(folder, 1)
    features = log_mel(speak(TEXTS[1]), encoder.shapes["input_features"][1])
    context = {"encoder_hidden_states": encoder.first({"input_features": features[None]})}
    config = read_json(folder / "generation_config.json")
    words = [token for token in Tokenizer(folder).ids(" " + TEXTS[1]) if token < config["eos_token_id"]]
    return _decode(Decoder(decoder, context), 1, whisper_prompt(config), words)


def detect(folder: Path) -> Array:
    image = Image.new("RGB", (640, 480), "skyblue")
    ImageDraw.Draw(image).rectangle((0, 330, 640, 480), "green")
    ImageDraw.Draw(image).ellipse((240, 220, 400, 380), "orange")
    with tempfile.TemporaryDirectory() as scratch:
        image.save(Path(scratch, "ball.png"))
        feeds = {"pixel_values": pixels(Path(scratch, "ball.png"), 480)}
    return _centred(Model(folder / "model.onnx").first(feeds))


def _decode(decoder: Decoder, rows: int, prompt: list[int], following: list[int]) -> Array:
    """The logits of the prompt and then of `STEPS` cached steps, on tokens that are fixed."""
    steps = [prompt, *([token] for token in following[:STEPS])]
    return _centred(np.stack([decoder.step(np.tile(np.array(ids, np.int64), (rows, 1))) for ids in steps]))


def _centred(logits: Array) -> Array:
    """An offset common to a row's logits means nothing, and would pass for signal."""
    return np.asarray(logits - logits.mean(axis=-1, keepdims=True))


RUNNERS: dict[str, Callable[[Path], Array]] = {
    "minilm": encode,
    "distilbert": encode,
    "distilbert-opset11": encode,
    "distilbert-opset23": encode,
    "distilbert-optimized": encode,
    "distilgpt2": continue_left_padded,
    "t5-small": translate,
    "whisper-tiny": transcribe,
    "detr": detect,
}


def count_softmaxes(nodes: Sequence[onnx.NodeProto]) -> int:
    """By op type, at any depth: a count that does not rest on onnxlut's own search."""
    inner = (attribute.g.node for node in nodes for attribute in node.attribute if attribute.HasField("g"))
    return sum(node.op_type in _SOFTMAX_OPS for node in nodes) + sum(map(count_softmaxes, inner))


def sqnr(expected: Array, actual: Array) -> float:
    return float(10 * np.log10(np.sum(expected**2) / np.maximum(np.sum((actual - expected) ** 2), 1e-30)))


def measure(source: Path, run: Callable[[Path], Array], expected: Array, **options: Any) -> Outcome:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for path in source.glob("*.json"):
            shutil.copy(path, folder)
        reports = rewrite_all(source, folder, **options)
        models = [onnx.load(path, load_external_data=False) for path in folder.glob("*.onnx")]
        nodes = [node for model in models for node in model.graph.node]
        nodes += [node for model in models for function in model.functions for node in function.node]
        ratio = sqnr(expected, run(folder))
    actions = [site.action for report in reports for site in report.sites]
    left = max(count_softmaxes(nodes), actions.count("left"))
    if options.get("no_divider"):
        left += sum(len(report.hard_nodes) for report in reports)
    return Outcome(len(actions) - actions.count("left"), actions.count("fused"), left, ratio)


def check(
    source: Path,
    run: Callable[[Path], Array],
    expected: Array,
    backend: str,
    quantize: bool,
    no_divider: bool = False,
) -> bool:
    """Print one line of the table, and say whether it passed."""
    found = measure(source, run, expected, backend=backend, quantize=quantize, no_divider=no_divider)
    least, level = MIN_SQNR[quantize], f"{found.sqnr:.1f}"
    if no_divider and not quantize:
        alone = measure(source, run, expected, backend=backend, quantize=False).sqnr
        least, level = max(least, alone - MOST_LOSS_DB), f"{level}, from {alone:.1f}"
    passed = found.replaced > 0 and not found.left and found.sqnr >= least
    cells = [source.name, backend, "8-bit" if quantize else "float", found.replaced, found.fused, found.left]
    click.echo(f"| {' | '.join(map(str, cells))} | {level} | {'ok' if passed else 'FAILED'} |")
    return passed


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("names", nargs=-1, type=click.Choice(list(RUNNERS)))
@click.option("--backend", "backends", type=click.Choice(BACKENDS), multiple=True, default=BACKENDS)
@click.option("--models", type=click.Path(file_okay=False, path_type=Path), default="build/models")
@click.option("--export-python", default=sys.executable, help="An interpreter with models/requirements.txt.")
@click.option("--no-divider", is_flag=True, help="Replace every hard op.")
def main(
    names: tuple[str, ...], backends: tuple[str, ...], models: Path, export_python: str, no_divider: bool
) -> None:
    click.echo(
        "| Model | Back end | Weights | Replaced | Fused | Left | SQNR, dB | Result |\n" + "| --- " * 8 + "|"
    )
    passed = True
    for name in names or RUNNERS:
        try:
            source, run = export(name, models, export_python, None), RUNNERS[name]
            expected = run(source)
            for quantize in (False, True):
                for backend in backends:
                    passed &= check(source, run, expected, backend, quantize, no_divider)
        except (onnxlut.OnnxlutError, OSError) as error:
            raise click.UsageError(f"{name}: {error}") from error
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
