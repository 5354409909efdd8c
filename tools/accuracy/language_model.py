"""How close a quantized language model stays to float: KL divergence, and the share of equal top tokens.

Each TEXT is cut into windows of 512 tokens, of which the second halves are scored.
"""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

import onnxlut
from tools.evaluation.runtime import SINGLE, Array, Model
from tools.evaluation.tasks.text import Tokenizer

Scorer = Callable[[Array], Array]

WINDOW = 512
FORMS: dict[str, dict[str, Any]] = {
    "Default": {},
    "`fused`": {"backend": "fused"},
    "`--weights-only`": {"weights_only": True},
}
_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
_CHARACTERS_A_TOKEN = 12


def in_onnx_runtime(path: Path, head_size: int) -> Scorer:
    model = Model(path)

    def logits(ids: Array) -> Array:
        feed = {"input_ids": ids[None], "attention_mask": np.ones_like(ids[None])}
        feed["position_ids"] = np.arange(len(ids))[None]
        caches = {name: shape for name, shape in model.shapes.items() if name.startswith("past")}
        feed |= {name: np.zeros((1, shape[1], 0, head_size), np.float32) for name, shape in caches.items()}
        return np.asarray(model.first(feed)[0])

    return logits


def in_llama_cpp(path: Path) -> Scorer:
    from llama_cpp import Llama

    model = Llama(str(path), n_ctx=WINDOW, n_threads=1, n_threads_batch=1, logits_all=True, verbose=False)

    def logits(ids: Array) -> Array:
        model.reset()
        model.eval(ids.tolist())
        return np.array(model.scores[: len(ids)])

    return logits


def contenders(export: Path, checkpoint: Path | None, genai: Path | None) -> Iterator[tuple[str, Scorer]]:
    caches = (shape for name, shape in Model(export / SINGLE).shapes.items() if name.startswith("past"))
    head_size = next(caches, [0])[-1]
    yield "Float", in_onnx_runtime(export / SINGLE, head_size)
    with tempfile.TemporaryDirectory() as folder:
        for name, options in FORMS.items():
            path = Path(folder, SINGLE)
            onnxlut.rewrite(export / SINGLE, path, check=False, **options)
            yield name, in_onnx_runtime(path, head_size)
        if checkpoint:
            from tools.common.gguf_file import write_gguf

            yield "llama.cpp, Q8_0", in_llama_cpp(write_gguf(checkpoint, Path(folder, "model.gguf")))
    if genai:
        yield "onnxruntime-genai, int4", in_onnx_runtime(genai / SINGLE, head_size)


def log_probabilities(scorer: Scorer, windows: Array) -> Array:
    logits = np.concatenate([scorer(ids)[WINDOW // 2 :] for ids in windows])
    logits -= logits.max(1, keepdims=True)
    return np.asarray(logits - np.log(np.exp(logits).sum(1, keepdims=True)))


@click.command(help=__doc__)
@click.argument("export", type=_FOLDER)
@click.option(
    "--text",
    "texts",
    type=(click.Path(exists=True, path_type=Path), int),
    multiple=True,
    required=True,
    help="A file, and the character to start from.",
)
@click.option("--windows", "count", default=4, show_default=True)
@click.option(
    "--checkpoint", type=_FOLDER, help="The same Llama's safetensors. Needs llama-cpp-python and gguf."
)
@click.option("--genai", type=_FOLDER, help="The same model from onnxruntime-genai's builder, in int4.")
def main(
    export: Path, texts: tuple[tuple[Path, int], ...], count: int, checkpoint: Path | None, genai: Path | None
) -> None:
    tokens, tokenizer = count * WINDOW, Tokenizer(export)
    passages = (
        path.read_text(encoding="utf-8")[start:][: tokens * _CHARACTERS_A_TOKEN] for path, start in texts
    )
    windows = [np.array(tokenizer.ids(passage)[:tokens]).reshape(count, WINDOW) for passage in passages]
    click.echo("| |" + "".join(f" {path.name}: KL | Same top token | Perplexity |" for path, _ in texts))
    click.echo("|---|" + "--:|" * 3 * len(texts))
    exact: list[Array] = []
    for name, scorer in contenders(export, checkpoint, genai):
        found = [log_probabilities(scorer, ids) for ids in windows]
        exact = exact or found
        click.echo(f"| {name} |" + "".join(map(_cells, exact, found, windows)))


def _cells(exact: Array, found: Array, windows: Array) -> str:
    divergence = (np.exp(exact) * (exact - found)).sum(1).mean()
    same = np.mean(exact.argmax(1) == found.argmax(1))
    scored = found.reshape(len(windows), WINDOW // 2, -1)[:, :-1]
    surprise = -np.take_along_axis(scored, windows[:, WINDOW // 2 + 1 :, None], 2).mean()
    return f" {divergence:.4f} | {same:.1%} | {np.exp(surprise):.2f} |"


if __name__ == "__main__":
    main()
