"""DETR on COCO images."""

import tempfile
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import onnx
from PIL import Image
from scipy.special import softmax

from tools.evaluation.runtime import Array, Model, digest_files, model_files
from tools.evaluation.tasks import backbone, coco
from tools.evaluation.tasks.base import Setting, Task, by_length
from tools.evaluation.tasks.text import read_json

_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_CHECKED_IMAGES, _CHECKED_SIDE = 2, 192


class Detection(Task):
    """An example is an image whose shorter side is scaled to `side`, and its output the boxes."""

    def __init__(self, setting: Setting, side: int = 800) -> None:
        super().__init__(setting)
        self.side = side
        labels = setting.data / "coco/instances.json"
        truth = read_json(labels)
        self.images = sorted(truth["images"], key=lambda image: image["id"])[: setting.examples]
        chosen = {image["id"] for image in self.images}
        boxes = [box for box in truth["annotations"] if box["image_id"] in chosen]
        self.truth = {**truth, "images": self.images, "annotations": boxes}
        self.paths = [setting.data / "coco/images" / image["file_name"] for image in self.images]
        self.sources = [labels, *self.paths]

    def load(self, folder: Path) -> list[Model]:
        """The part after the backbone, once it is seen to give the whole file's bits.

        A rewrite that took convolutions has a backbone of its own, and runs whole.
        """
        model, whole = onnx.load(folder / "model.onnx"), Model(folder / "model.onnx", self.setting.threads)
        if backbone.convolutions(model) != backbone.convolutions(
            onnx.load(self.setting.export / "model.onnx")
        ):
            return [whole]
        rest = self.open(backbone.split(model)[1])
        for path in self.paths[:_CHECKED_IMAGES]:
            feeds = {"pixel_values": pixels(path, _CHECKED_SIDE)}
            expected, actual = whole.run(feeds), rest.run(self._backbone.run(feeds))
            if any(actual[name].tobytes() != value.tobytes() for name, value in expected.items()):
                raise RuntimeError(f"cutting the model at its backbone changes {path.name}'s boxes")
        return [rest]

    def open(self, model: onnx.ModelProto) -> Model:
        with tempfile.TemporaryDirectory() as folder:
            onnx.save(model, Path(folder, "model.onnx"))
            return Model(Path(folder, "model.onnx"), self.setting.threads)

    def batches(self) -> list[list[int]]:
        shapes = [sorted((image["width"], image["height"])) for image in self.images]
        return by_length([long * self.side // short for short, long in shapes], 1)

    def predict(self, models: Sequence[Model], batch: list[int]) -> list[coco.Detections]:
        return [self._detect(models[0], index) for index in batch]

    def metrics(self, outputs: list[coco.Detections]) -> dict[str, float]:
        return coco.summary(coco.evaluate(self.truth, outputs))

    def resampled(self, outputs: list[coco.Detections], counts: Array) -> Array:
        return coco.resampled_ap(coco.evaluate(self.truth, outputs), counts)

    def features(self, index: int) -> dict[str, Array]:
        """The backbone's outputs for an image, from the cache if they are there."""
        image = digest_files([self.paths[index]])[:16]
        path = self.setting.scratch / f"{self._weights}-{image}-{self.side}.npz"
        if not path.exists():
            values = self._backbone.run({"pixel_values": pixels(self.paths[index], self.side)})
            partial = path.with_suffix(".partial.npz")
            np.savez(partial, *values.values(), names=list(values))
            partial.replace(path)
        with np.load(path) as saved:
            return {name: saved[f"arr_{i}"] for i, name in enumerate(saved["names"].tolist())}

    @cached_property
    def _backbone(self) -> Model:
        return self.open(backbone.split(onnx.load(self.setting.export / "model.onnx"))[0])

    @cached_property
    def _weights(self) -> str:
        return digest_files(model_files(self.setting.export))[:16]

    def _detect(self, model: Model, index: int) -> coco.Detections:
        whole = "pixel_values" in model.shapes and len(model.shapes) == 1
        feeds = {"pixel_values": pixels(self.paths[index], self.side)} if whole else self.features(index)
        outputs = model.run(feeds)
        # The last class is "no object". A broken softmax may give NaN, which then scores nothing.
        classes = np.nan_to_num(softmax(outputs["logits"][0], axis=1))[:, :-1]
        centres, sizes = np.split(np.nan_to_num(outputs["pred_boxes"][0]), 2, axis=1)
        scale = np.array([self.images[index]["width"], self.images[index]["height"]])
        boxes = [(centres - sizes / 2) * scale, sizes * scale]
        return list(np.column_stack([classes.argmax(axis=1), classes.max(axis=1), *boxes]).tolist())


def pixels(path: Path, side: int) -> Array:
    """DETR's own preprocessing, which at `side` 800 keeps the longer side within 1,333."""
    with Image.open(path) as file:
        image = file.convert("RGB")
    scale = min(side / min(image.size), side * 1333 / 800 / max(image.size))
    size = round(image.width * scale), round(image.height * scale)
    values = np.asarray(image.resize(size, Image.Resampling.BILINEAR)) / 255
    return np.ascontiguousarray(((values - _MEAN) / _DEVIATION).transpose(2, 0, 1)[None], "float32")
