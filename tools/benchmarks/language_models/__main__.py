"""Time a language model's prompts and decoding steps, and give each step as a share of memory's speed.

python -m tools.benchmarks.language_models --fuse smollm2/model.onnx --fuse genai-float
--peer model-q8_0.gguf --peer genai-int4

A file runs in ONNX Runtime, a folder in onnxruntime-genai, and a .gguf in llama.cpp.
"""

import sys
import tempfile
from collections import defaultdict
from itertools import product
from pathlib import Path

import click
import numpy as np

import onnxlut
from tools.benchmarks.language_models.engines import Request, Timing, measure
from tools.common.timing import processor, read_bandwidth

# Token ids are drawn under this, which any vocabulary has.
_TOKENS = 90
_MODEL = click.Path(exists=True, path_type=Path)


def _label(path: Path) -> str:
    return f"{path.parent.name}/{path.name}" if path.name == "model.onnx" else path.name


def _row(name: str, length: int, steps: int, runs: list[Timing], bandwidth: float) -> str:
    prompt, step = min(run.prompt_seconds for run in runs), min(run.step_seconds for run in runs)
    read = runs[0].weight_bytes + runs[0].token_bytes * (length + steps / 2)
    cells = f"{length / prompt:,.0f} | {1 / step:.1f} | {step * 1e3:.1f} | {read / 1e6:,.0f}"
    return f"| {length:,} | {name} | {cells} | {read / step / bandwidth:.0%} |"


def _table(
    models: dict[str, Path], lengths: tuple[int, ...], steps: int, threads: int, rounds: int, python: str
) -> None:
    runs: dict[tuple[int, str], list[Timing]] = defaultdict(list)
    bandwidth = 0.0
    for _ in range(rounds):
        bandwidth = max(bandwidth, read_bandwidth(threads))
        for length, name in product(lengths, models):
            tokens = np.random.default_rng(0).integers(3, _TOKENS, length + steps).tolist()
            request = Request(models[name], tokens[:length], tokens[length:], threads)
            runs[length, name].append(measure(request, python))
    print(f"\nThreads: {threads}. They read {bandwidth / 1e9:.1f} GB a second from memory.\n")
    print(
        "| Prompt | Model | Prompt, tokens a second | Steps a second | Step, ms | MB a step | Of bandwidth |"
    )
    print("|--:|---|--:|--:|--:|--:|--:|")
    for (length, name), done in runs.items():
        print(_row(name, length, steps, done, bandwidth), flush=True)


@click.command(help=__doc__)
@click.option("--fuse", multiple=True, type=_MODEL, help="Rewrite this with --backend fused, and time that.")
@click.option("--peer", "peers", multiple=True, type=_MODEL, help="Time this as it is.")
@click.option("--prompt", "lengths", multiple=True, type=click.IntRange(2), default=[128, 1024])
@click.option("--steps", type=click.IntRange(1), default=32)
@click.option("--threads", "thread_counts", multiple=True, type=click.IntRange(1), default=[1, 2])
@click.option("--rounds", type=click.IntRange(1), default=3, help="The models take turns; the best counts.")
@click.option("--llama-python", default=sys.executable, help="A Python with llama-cpp-python and gguf.")
def main(
    fuse: tuple[Path, ...],
    peers: tuple[Path, ...],
    lengths: tuple[int, ...],
    steps: int,
    thread_counts: tuple[int, ...],
    rounds: int,
    llama_python: str,
) -> None:
    models = {_label(path): path for path in peers}
    if not (fuse or peers) or len(models) < len(peers) or len(set(map(_label, fuse))) < len(fuse):
        raise click.UsageError("Give at least one --fuse or --peer, each with a name of its own.")
    print(processor())
    with tempfile.TemporaryDirectory() as work:
        for number, path in enumerate(fuse):
            result = models[f"{_label(path)}, fused"] = Path(
                work, f"{number}{'' if path.is_dir() else '.onnx'}"
            )
            onnxlut.rewrite(path, result, backend="fused")
        for threads in thread_counts:
            _table(models, lengths, steps, threads, rounds, llama_python)


if __name__ == "__main__":
    main()
