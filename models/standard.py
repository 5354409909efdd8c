"""Models exported as most users would: by optimum, with its defaults."""

from pathlib import Path

from optimum.exporters.onnx import main_export


def classifier(checkpoint: str, output: Path) -> None:
    _export(checkpoint, output, "text-classification")


def image_classifier(checkpoint: str, output: Path) -> None:
    _export(checkpoint, output, "image-classification")


def ctc_recognizer(checkpoint: str, output: Path) -> None:
    _export(checkpoint, output, "automatic-speech-recognition")


def encoder(checkpoint: str, output: Path) -> None:
    _export(checkpoint, output, "feature-extraction")


def language_model(checkpoint: str, output: Path) -> None:
    _export(checkpoint, output, "text-generation")


def cached_language_model(checkpoint: str, output: Path) -> None:
    _export(checkpoint, output, "text-generation-with-past")


def translator(checkpoint: str, output: Path) -> None:
    _export_merged(checkpoint, output, "text2text-generation-with-past")


def speech_recognizer(checkpoint: str, output: Path) -> None:
    _export_merged(checkpoint, output, "automatic-speech-recognition-with-past")


def _export(checkpoint: str, output: Path, task: str) -> None:
    main_export(checkpoint, output, task=task, do_validation=False)


def _export_merged(checkpoint: str, output: Path, task: str) -> None:
    _export(checkpoint, output, task)
    # The merged decoder holds both of these, as the branches of an If.
    for branch in ("decoder_model.onnx", "decoder_with_past_model.onnx"):
        (output / branch).unlink()
