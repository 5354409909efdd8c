"""The models, and the inputs on which each is timed and compared with float."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import onnxlut
from tools.evaluation.tasks.audio import log_mel, speak
from tools.evaluation.tasks.text import Tokenizer

Feeds = dict[str, NDArray[Any]]

_SENTENCES = (Path(__file__).parents[2] / "sentences.txt").read_text().splitlines()


@dataclass(frozen=True)
class Subject:
    """`recipe` is its name in `python -m models`. ONNX Runtime's optimizer must be told the rest."""

    recipe: str
    file: str
    family: str
    heads: int
    width: int
    layers: int
    vocabulary: int = 0  # Of its output layer, if it has one.

    def path(self, models: Path) -> Path:
        return models / self.recipe / self.file


@dataclass(frozen=True)
class Case:
    """`feeds` takes the folder of models, and a number that picks the text."""

    subject: Subject
    feeds: Callable[[Path, int], Feeds]
    rows: int
    keys: int
    samples: int = 4

    @property
    def multiply_adds(self) -> int:
        """In the layers, their attention and the output layer.

        A causal mask hides half of the keys. After its last attention, a classifier keeps one token a text.
        """
        s = self.subject
        keys = self.keys // 2 if s.vocabulary and self.rows > 1 else self.keys
        stem = self.rows * s.width * 3 * (2 * 80 + s.width) if s is _WHISPER else 0
        dropped = (self.rows - self.rows // self.keys) * 9 * s.width**2 if s is _DISTILBERT else 0
        return stem + self.rows * s.width * (s.layers * (12 * s.width + 2 * keys) + s.vocabulary) - dropped


def _text(number: int) -> str:
    return " ".join(np.random.default_rng(number).choice(_SENTENCES, 60))


def _tokens(subject: Subject, batch: int, length: int, models: Path, number: int) -> Feeds:
    tokenizer = Tokenizer(models / subject.recipe)
    texts = (tokenizer.ids(_text(number * batch + row)) for row in range(batch))
    ids = np.array([[*text[: length - 1], text[-1]] for text in texts])
    feeds = {"input_ids": ids, "attention_mask": np.ones_like(ids)}
    if subject is _GPT2:
        past = np.zeros((batch, subject.heads, 0, subject.width // subject.heads), np.float32)
        return feeds | {"position_ids": np.arange(length)[None]} | dict.fromkeys(_CACHE, past)
    return feeds | ({"token_type_ids": np.zeros_like(ids)} if subject is _MINILM else {})


def _next_token(length: int, models: Path, number: int) -> Feeds:
    """`prompt` is no input of the model. It is for a peer that keeps its own cache."""
    whole = _tokens(_GPT2, 1, length, models, number)
    before = {name: x if name in _CACHE else x[:, :-1] for name, x in whole.items()}
    cache = onnxlut.session(_GPT2.path(models), threads=1).run(None, before)[1:]
    step = {name: whole[name][:, -1:] for name in ("input_ids", "position_ids")}
    return whole | step | dict(zip(_CACHE, cache, strict=True)) | {"prompt": whole["input_ids"]}


def _speech(models: Path, number: int) -> Feeds:
    return {"input_features": log_mel(speak(_text(number)[:300]), 80)[None]}


_WHISPER = Subject("whisper-tiny", "encoder_model.onnx", "bart", 6, 384, 4)
_DISTILBERT = Subject("distilbert", "model.onnx", "bert", 12, 768, 6)
_MINILM = Subject("minilm", "model.onnx", "bert", 12, 384, 6)
_GPT2 = Subject("distilgpt2-cached", "model.onnx", "gpt2", 12, 768, 6, 50257)
_CACHE = [f"past_key_values.{layer}.{part}" for layer in range(_GPT2.layers) for part in ("key", "value")]


def _text_case(subject: Subject, length: int, batch: int = 1, samples: int = 4) -> Case:
    return Case(subject, partial(_tokens, subject, batch, length), batch * length, length, samples)


# DistilBERT gives two numbers a text, so it takes more texts to measure.
CASES = {
    "DistilBERT, 16 tokens": _text_case(_DISTILBERT, 16, samples=32),
    "DistilBERT, 128": _text_case(_DISTILBERT, 128, samples=16),
    "DistilBERT, 512": _text_case(_DISTILBERT, 512),
    "DistilBERT, 8 x 128": _text_case(_DISTILBERT, 128, batch=8, samples=1),
    "MiniLM, 16": _text_case(_MINILM, 16),
    "MiniLM, 128": _text_case(_MINILM, 128),
    "MiniLM, 8 x 128": _text_case(_MINILM, 128, batch=8, samples=1),
    "Whisper-tiny's encoder": Case(_WHISPER, _speech, 1500, 1500, samples=1),
    "distilgpt2, 256": _text_case(_GPT2, 256, samples=1),
    "distilgpt2, one step": Case(_GPT2, partial(_next_token, 128), 1, 128),
}
