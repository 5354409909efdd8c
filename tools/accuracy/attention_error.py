"""Compare LutAttention's arithmetic with float attention, site by site, on real models' Q, K and V.

python -m tools.accuracy.attention_error MODELS --text FILE --image FILE
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnx
from scipy.special import softmax

import onnxlut
from onnxlut.arithmetic.attention import BLOCK, attention
from tools.evaluation.runtime import Array
from tools.evaluation.tasks.audio import log_mel, speak
from tools.evaluation.tasks.detection import pixels
from tools.evaluation.tasks.text import Tokenizer

_INPUTS = ("q", "k", "v", "bias", "mask")


def _subjects(models: Path, text: str, image: Path) -> Iterator[tuple[str, dict[str, Array]]]:
    for file, length in (
        ("distilgpt2/model", 1024),
        ("distilbert/model", 512),
        ("t5-small/encoder_model", 256),
    ):
        ids = np.array([Tokenizer((models / file).parent).ids(text)[:length]])
        positions = np.arange(ids.size)[None]
        yield file, {"input_ids": ids, "attention_mask": np.ones_like(ids), "position_ids": positions}
    yield "whisper-tiny/encoder_model", {"input_features": log_mel(speak(text[:300]), 80)[None]}
    yield "detr/model", {"pixel_values": pixels(image, 800)}


def _sites(path: Path, feeds: dict[str, Array]) -> Iterator[dict[str, Any]]:
    """The arguments of `attention` at each site of the fused model, whose weights stay float."""
    model = onnxlut.rewrite(path, backend="fused", quantize=False, check=False).model
    nodes = [node for node in model.graph.node if node.op_type == "LutAttention"]
    names = sorted({name for node in nodes for name in node.input if name})
    model.graph.output.extend(onnx.ValueInfoProto(name=name) for name in names)
    wanted = {value.name: feeds[value.name] for value in model.graph.input}
    values = dict(zip(names, onnxlut.session(model, 1).run(names, wanted), strict=True))
    for node in nodes:
        attributes = {a.name: onnx.helper.get_attribute_value(a) for a in node.attribute}
        site = {role: values[name] for role, name in zip(_INPUTS, node.input, strict=False) if name}
        site |= {r: site[r].transpose(attributes[f"{r}_perm"]) for r in "qkv" if f"{r}_perm" in attributes}
        yield site | {"scale": attributes["scale"], "fill": attributes["fill"]}


def _decibels(site: dict[str, Any]) -> list[float]:
    """SQNR with the op's blocks of keys, and with each row as one block."""
    scores = site["scale"] * (site["q"] @ site["k"]) + site.get("bias", 0)
    exact = softmax(np.where(site.get("mask", True), scores, site["fill"]), -1) @ site["v"]
    errors = [attention(**site, block=block) - exact for block in (BLOCK, scores.shape[-1])]
    with np.errstate(divide="ignore"):
        return [10 * np.log10(np.sum(exact**2) / np.sum(error**2)) for error in errors]


@click.command(help=__doc__)
@click.argument("models", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--text", type=click.Path(exists=True, dir_okay=False, path_type=Path), required=True)
@click.option("--image", type=click.Path(exists=True, dir_okay=False, path_type=Path), required=True)
def main(models: Path, text: Path, image: Path) -> None:
    print(f"| SQNR in dB, worst and median site | Keys | Blocks of {BLOCK} keys | One block a row |")
    print("|---|--:|--:|--:|")
    for file, feeds in _subjects(models, text.read_text("utf-8")[:9000], image):
        sites = list(_sites(models / f"{file}.onnx", feeds))
        columns = np.array([_decibels(site) for site in sites]).T
        cells = [f"{column.min():.1f}, {np.median(column):.1f}" for column in columns]
        keys = max(site["k"].shape[-1] for site in sites)
        print(f"| {file.partition('/')[0]} | {keys:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
