"""The list of recipes. Each is imported only when run, so that `minilm` needs no torch."""

import importlib
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

_SST2 = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"


@dataclass(frozen=True)
class Recipe:
    """`function`, in `module`, takes a checkpoint and an empty folder to fill."""

    checkpoint: str
    module: str
    function: str
    needs_data: bool = False


RECIPES = {
    "minilm": Recipe("Xenova/all-MiniLM-L6-v2", "download", "ready_onnx"),
    "distilbert": Recipe(_SST2, "standard", "classifier"),
    "encoder": Recipe("google-bert/bert-base-uncased", "standard", "encoder"),
    "distilgpt2": Recipe("distilbert/distilgpt2", "standard", "language_model"),
    "distilgpt2-cached": Recipe("distilbert/distilgpt2", "standard", "cached_language_model"),
    "smollm2": Recipe("HuggingFaceTB/SmolLM2-135M-Instruct", "standard", "cached_language_model"),
    "vit": Recipe("google/vit-base-patch16-224", "standard", "image_classifier"),
    "wav2vec2": Recipe("facebook/wav2vec2-base-960h", "standard", "ctc_recognizer"),
    "t5-small": Recipe("google-t5/t5-small", "standard", "translator"),
    "whisper-tiny": Recipe("openai/whisper-tiny", "standard", "speech_recognizer"),
    "detr": Recipe("facebook/detr-resnet-50", "detr", "detector"),
    "distilbert-opset11": Recipe(_SST2, "variants", "legacy_opset11"),
    "distilbert-opset23": Recipe(_SST2, "variants", "dynamo_opset23"),
    "distilbert-optimized": Recipe(_SST2, "variants", "ort_optimized"),
    "mrpc": Recipe("cross-encoder/ms-marco-MiniLM-L6-v2", "mrpc", "fine_tuned", needs_data=True),
}


def build(name: str, output: Path, checkpoint: str | None = None, data: Path | None = None) -> None:
    """Run a recipe. Its files reach `output` only once all are made, and the models last."""
    recipe = RECIPES[name]
    function = getattr(importlib.import_module(f"models.{recipe.module}"), recipe.function)
    output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=output, prefix=".partial-") as folder:
        extra = (data,) if recipe.needs_data else ()
        function(checkpoint or recipe.checkpoint, Path(folder), *extra)
        for file in sorted(Path(folder).iterdir(), key=lambda file: file.suffix == ".onnx"):
            shutil.move(file, output / file.name)
