"""`verify`: comparing a model with its rewrite, or each model of a folder with its own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from onnx import ModelProto

from onnxlut.choices import RUNTIMES, check_choice
from onnxlut.errors import InputError
from onnxlut.inputs.interface import check_same_interface
from onnxlut.inputs.shapes import Shapes
from onnxlut.model.files.load import ModelSource, StrPath, load
from onnxlut.model.files.weights import Model
from onnxlut.parity.comparing import Request, compare
from onnxlut.parity.feeds import Inputs
from onnxlut.parity.result import VerifyResult
from onnxlut.parity.thresholds import Limit
from onnxlut.pipeline import genai
from onnxlut.pipeline.job import Progress, silent
from onnxlut.runtime import sessions


def verify(
    original: ModelSource,
    rewritten: ModelSource,
    inputs: Inputs | None = None,
    *,
    tokenizer: StrPath | None = None,
    shapes: Shapes | None = None,
    min_sqnr: Limit = None,
    min_cosine: Limit = None,
    min_top1: Limit = None,
    max_kl: Limit = None,
    atol: Limit = None,
    steps: int | None = None,
    runtime: str = "ort",
    threads: int | None = None,
    progress: Progress = silent,
) -> VerifyResult:
    """Compare two models, and trace their difference to quantization or to the tables.

    `inputs` is a path, a mapping of names to arrays, or an iterable of those; without it, feeds are
    made up. A threshold is one limit, or a mapping from output names or globs to limits. `steps` single
    tokens follow each feed, through each model's own cache.
    """
    check_choice("runtime", runtime, RUNTIMES)
    if inputs is None and tokenizer is not None:
        raise InputError("--tokenizer needs a text file in --inputs")
    limits = {"min_sqnr": min_sqnr, "min_cosine": min_cosine, "min_top1": min_top1, "max_kl": max_kl}
    request = Request(
        inputs, tokenizer, shapes or {}, limits | {"atol": atol}, steps, runtime, threads, progress
    )
    progress("Reading the models")
    befores, afters = _models_in(original), _models_in(rewritten)
    result = compare(*_load_pair(befores[0], afters[0]), request)
    if len(befores) == len(afters):
        for before, after in zip(befores[1:], afters[1:], strict=True):
            _add_other(result, *_load_pair(before, after), request)
    elif _is_folder(original) and _is_folder(rewritten):
        raise InputError(f"{original} names {len(befores)} models, but {rewritten} names {len(afters)}")
    else:
        others = (*befores[1:], *afters[1:])
        result.unchecked = {Path(str(path)).name: "only one folder was given" for path in others}
    result.notices += [f"{name} was not checked: {reason}." for name, reason in result.unchecked.items()]
    return result


def _is_folder(source: ModelSource) -> bool:
    return not isinstance(source, ModelProto) and (Path(source) / genai.CONFIG).is_file()


def _models_in(source: ModelSource) -> Sequence[ModelSource]:
    """Those of an onnxruntime-genai folder, with its decoder first."""
    if isinstance(source, ModelProto) or not _is_folder(source):
        return [source]
    config = genai.Config(Path(source) / genai.CONFIG)
    return sorted(config.models, key=lambda path: (path != config.decoder, path))


def _load_pair(original: ModelSource, rewritten: ModelSource) -> tuple[Model, Model]:
    before, after = load(original), load(rewritten)
    check_same_interface(before.proto, after.proto)
    return before, after


def _add_other(result: VerifyResult, before: Model, after: Model, request: Request) -> None:
    """The user's feeds, shapes and named thresholds are the decoder's, so others get made-up feeds."""
    assert before.path and after.path
    name = before.path.name
    limits = {
        threshold: _unnamed(request.limits[threshold]) for threshold in ("min_sqnr", "min_cosine", "atol")
    }
    plain = replace(request, inputs=None, tokenizer=None, shapes={}, limits=limits, steps=None)
    try:
        other = compare(before, after, plain)
    except InputError as error:
        if (failure := sessions.load_failure(after.path)) and not sessions.load_failure(before.path):
            raise InputError(f"{after.label} does not load in ONNX Runtime: {failure}") from None
        result.unchecked[name] = f"{error}. Verify that file on its own"
        return
    if not other.passed:
        kept = [] if result.passed else result.advice
        result.advice = [*kept, *(f"{name}: {line}" for line in other.advice)]
        result.blame += [cause for cause in other.blame if cause not in result.blame]
    result.outputs += [replace(output, name=f"{name}:{output.name}") for output in other.outputs]
    result.notices.append(f"{name} was checked too, on made-up samples.")
    result.notices += [f"{name}: {line}" for line in other.notices]


def _unnamed(limit: Limit) -> Limit:
    return (
        {name: value for name, value in limit.items() if name == "*"} if isinstance(limit, Mapping) else limit
    )
