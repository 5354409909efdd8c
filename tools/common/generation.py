"""Generating tokens through onnxruntime-genai, with the logits and the time of each step."""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onnxlut.arithmetic.noise import decibels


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
