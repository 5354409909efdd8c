"""Generate through onnxruntime-genai from a folder and from its rewrite: speed, and how far the logits move.

python -m tools.benchmarks.genai FOLDER [--backend fused] [--prompt 2048] [--threads 1]
"""

import json
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
from numpy.typing import NDArray

import onnxlut
from onnxlut.arithmetic.noise import decibels
from tools.common.timing import processor


@dataclass
class Generation:
    tokens: list[int]
    logits: NDArray[Any]
    first_seconds: float
    step_seconds: float


def generate(
    folder: Path, prompt: list[int], steps: int, threads: int = 1, forced: list[int] | None = None
) -> Generation:
    """Greedy, or with `forced` tokens so that two models stay on one text."""
    import onnxruntime_genai as genai  # After onnxlut, which turns telemetry off.

    config = genai.Config(str(folder))
    config.overlay(json.dumps({"model": {"decoder": {"session_options": {"intra_op_num_threads": threads}}}}))
    model = genai.Model(config)
    parameters = genai.GeneratorParams(model)
    parameters.set_search_options(max_length=len(prompt) + steps + 1)
    generator = genai.Generator(model, parameters)
    tokens, logits, seconds = list[int](), [], []
    for step in range(steps + 1):
        start = time.perf_counter()
        generator.append_tokens(np.array(tokens[-1:] or prompt, np.int32))
        logits.append(generator.get_logits().ravel())
        seconds.append(time.perf_counter() - start)
        tokens.append(forced[step] if forced else int(logits[-1].argmax()))
    return Generation(tokens, np.array(logits, np.float64), seconds[0], float(np.median(seconds[1:])))


def step_sqnr(original: Generation, other: Generation) -> list[float]:
    pairs = zip(original.logits, other.logits, strict=True)
    return [decibels(np.square(a).sum(), np.square(a - b).sum()) for a, b in pairs]


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--backend", "backends", multiple=True, default=["fused"])
@click.option("--prompt", "lengths", multiple=True, default=[128, 2048])
@click.option("--steps", default=50)
@click.option("--threads", default=1)
@click.option("--rounds", default=3)
def main(
    folder: Path, backends: tuple[str, ...], lengths: tuple[int, ...], steps: int, threads: int, rounds: int
) -> None:
    vocabulary = json.loads((folder / "genai_config.json").read_text())["model"]["vocab_size"]
    print(f"{processor()}, threads: {threads}\n")
    print("| Prompt | Model | First token, ms | Tokens a second | Logits' SQNR, worst and median step, dB |")
    print("|--:|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as work:
        folders = {"original": folder} | {backend: Path(work, backend) for backend in backends}
        for backend in backends:
            # Only attention changes, so that the figures are its own.
            onnxlut.rewrite(folder, folders[backend], backend=backend, quantize=False)
        for length in lengths:
            prompt = np.random.default_rng(0).integers(0, vocabulary, length).tolist()
            runs: dict[str, list[Generation]] = {name: [] for name in folders}
            for name in [*folders] * rounds:
                forced = runs["original"][0].tokens if runs["original"] else None
                runs[name].append(generate(folders[name], prompt, steps, threads, forced))
            for name, done in runs.items():
                first, step = min(run.first_seconds for run in done), min(run.step_seconds for run in done)
                levels = step_sqnr(runs["original"][0], done[0])
                moved = "" if name == "original" else f"{min(levels):.1f}, {np.median(levels):.1f}"
                print(f"| {length:,} | {name} | {first * 1e3:,.0f} | {1 / step:.1f} | {moved} |", flush=True)


if __name__ == "__main__":
    main()
