"""python -m tools.accuracy.quantization_error FOLDER...: what quantization leaves of an encoder's output.

Prints the signal-to-noise ratio in dB against the float model. A text model reads the lines of each --text,
a speech model hears them from espeak-ng, and an image model sees the pictures of --images.
"""

import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnxruntime as ort
from PIL import Image

import onnxlut
from onnxlut.arithmetic.noise import decibels
from tools.evaluation.runtime import SINGLE, Array, Model
from tools.evaluation.tasks.audio import speak
from tools.evaluation.tasks.text import Tokenizer, read_json, read_lines

Feeds = list[dict[str, Array]]

_THEIRS = {"scale_rows": False, "float_ends": False, "exclude": "*"}
_UNSATURATED = "The same, unsaturated"
FORMS: dict[str, dict[str, Any]] = {
    "ORT's arithmetic": _THEIRS,
    _UNSATURATED: _THEIRS,
    "Default": {},
    "`fused`": {"backend": "fused"},
    "`--weights-only`": {"weights_only": True},
}
_BATCH, _MOST_LINES, _MOST_CLIPS, _MOST_IMAGES = 4, 60, 20, 8
_SENTENCES = Path(__file__).parents[1] / "sentences.txt"
_PATH = click.Path(exists=True, path_type=Path)
_WITHOUT_VNNI = ("qemu-x86_64", "-cpu", "Haswell")
_IN_A_CHILD = """
import pickle, sys
from tools.accuracy.quantization_error import states
pickle.dump(states(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
"""


def samples(export: Path, texts: tuple[Path, ...], images: Path | None) -> list[Feeds]:
    """One set for each text, or one of images."""
    inputs = Model(export / SINGLE).shapes
    if "pixel_values" in inputs:
        if images is None:
            raise click.UsageError(f"{export} needs --images")
        return [[_picture(path, export) for path in sorted(images.iterdir())[:_MOST_IMAGES]]]
    if "input_values" in inputs:
        return [[_clip(line) for line in read_lines(text)[:_MOST_CLIPS]] for text in texts]
    tokenizer, passages = Tokenizer(export), [read_lines(text)[:_MOST_LINES] for text in texts]
    return [[tokenizer.feeds(x[at : at + _BATCH]) for at in range(0, len(x), _BATCH)] for x in passages]


def _picture(path: Path, export: Path) -> dict[str, Array]:
    settings = read_json(export / "preprocessor_config.json")
    size = settings.get("crop_size") or settings["size"]
    colours = np.asarray(Image.open(path).convert("RGB").resize((size["width"], size["height"]))) / 255
    values = (colours - settings["image_mean"]) / settings["image_std"]
    return {"pixel_values": values.transpose(2, 0, 1)[None].astype(np.float32)}


def _clip(line: str) -> dict[str, Array]:
    sound = speak(line)
    return {"input_values": ((sound - sound.mean()) / sound.std())[None].astype(np.float32)}


def states(model: Path, sets: list[Feeds]) -> list[Array]:
    options = ort.SessionOptions()
    if model.stem == _UNSATURATED:  # Slower products, with the sums that a CPU with VNNI gives.
        options.add_session_config_entry("session.x64quantprecision", "1")
    session = Model(model, options=options)

    def unpadded(feed: dict[str, Array]) -> Array:
        y = session.first(feed)
        return np.ravel(y[feed["attention_mask"] == 1] if "attention_mask" in feed and y.ndim == 3 else y)

    return [np.concatenate([unpadded(feed) for feed in feeds], dtype=np.float64) for feeds in sets]


def _emulated(model: Path, sets: list[Feeds]) -> list[Array]:
    command = [*_WITHOUT_VNNI, sys.executable, "-c", _IN_A_CHILD]
    return list(pickle.loads(subprocess.check_output(command, input=pickle.dumps((model, sets)))))


def _level(expected: Array, found: Array) -> str:
    return f"{decibels(np.square(expected).sum(), np.square(found - expected).sum()):.1f}"


@click.command(help=__doc__)
@click.argument("exports", nargs=-1, required=True, type=_PATH)
@click.option("--text", "texts", multiple=True, type=_PATH, default=[_SENTENCES], help="Each adds a figure.")
@click.option("--images", type=_PATH, help="A folder of pictures.")
@click.option("--without-vnni", is_flag=True, help="Run the rewritten models on a Haswell CPU, under qemu.")
def main(exports: tuple[Path, ...], texts: tuple[Path, ...], images: Path | None, without_vnni: bool) -> None:
    click.echo(f"| Model | {' | '.join(FORMS)} |\n|---|{'--:|' * len(FORMS)}")
    for export in exports:
        sets = samples(export, texts, images)
        expected, cells = states(export / SINGLE, sets), []
        for name, options in FORMS.items():
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, f"{name}.onnx")
                onnxlut.rewrite(export / SINGLE, path, check=False, **options)
                found = (_emulated if without_vnni else states)(path, sets)
            cells.append(", ".join(map(_level, expected, found)))
        click.echo(f"| {export.name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
