"""Running an original and its rewrite on the same feeds."""

from collections.abc import Iterator
from pathlib import Path

from onnx import ModelProto

from onnxlut.choices import RUNTIMES, check_choice
from onnxlut.errors import InputError
from onnxlut.inputs.caches import Caches
from onnxlut.inputs.interface import Feed, check_same_interface
from onnxlut.inputs.shapes import Shapes
from onnxlut.inputs.synthetic import hidden_state_scales, synthetic_feeds
from onnxlut.model.files.load import ModelSource, StrPath, load
from onnxlut.parity.blame import explain
from onnxlut.parity.decoding import Decoder
from onnxlut.parity.feeds import Inputs, read_feeds
from onnxlut.parity.gates import Limit, resolve_gates
from onnxlut.parity.result import OutputParity, VerifyResult
from onnxlut.parity.scoring import Scorer, reference_outputs
from onnxlut.parity.split import Split
from onnxlut.pipeline import genai
from onnxlut.pipeline.job import Progress, silent
from onnxlut.pipeline.record import read_record
from onnxlut.pipeline.shaping.inputs import fix_inputs
from onnxlut.runtime.others import open_runner
from onnxlut.runtime.runners import Runner, on_disk, ort_runner, workspace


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
    made up. A gate is one limit, or a mapping from output names or globs to limits. `steps` single
    tokens follow each feed, through each model's own cache.
    """
    check_choice("runtime", runtime, RUNTIMES)
    if inputs is None and tokenizer is not None:
        raise InputError("--tokenizer needs a text file in --inputs")
    progress("Reading the models")
    before, after = load(_model_in(original)), load(_model_in(rewritten))
    check_same_interface(before.proto, after.proto)
    limits = {"min_sqnr": min_sqnr, "min_cosine": min_cosine, "min_top1": min_top1, "max_kl": max_kl}
    gates = resolve_gates(before.proto, limits | {"atol": atol})
    record = read_record(after.proto, after.label)
    paths = [str(model.path) if model.path else None for model in (before, after)]
    result = VerifyResult(paths[0], paths[1], runtime, 0, inputs is None, record.plan if record else None, [])

    # After `rewrite --shape`, only feeds of those shapes fit both models, and a cache cannot grow.
    fixed = record.plan.shapes if record else {}
    fix_inputs(before.proto.graph, fixed)
    shapes = {name: sizes for name, sizes in (shapes or {}).items() if tuple(sizes) != fixed.get(name)}
    caches = Caches(before.proto)
    decoder = Decoder(before.proto, caches)
    steps = decoder.steps(steps, result.synthetic and not fixed)
    ignored: set[str] = set()
    feeds: Iterator[Feed] = (
        synthetic_feeds(before.proto, shapes or {}, scales=hidden_state_scales(before), steps=steps)
        if inputs is None
        else read_feeds(inputs, before.proto, tokenizer, shapes, ignored)
    )
    with workspace() as folder:
        reference = ort_runner(
            before.path or on_disk(before, folder / "original.onnx"), before.label, threads
        )
        path = after.path or on_disk(after, folder / "rewritten.onnx")
        run: Runner = (
            ort_runner(path, after.label, threads)
            if runtime == "ort"
            else open_runner(path, runtime, threads)
        )
        scorer, split = Scorer(run, gates), None
        for result.feeds, feed in enumerate(feeds, 1):
            expected = reference_outputs(reference, feed, result.feeds, result.synthetic)
            if split is None:  # Only now, so that a feed that does not fit is refused quickly.
                progress("Preparing to split the error")
                split = Split(before, record, gates, folder, threads, result.notices)
            progress(f"Comparing: feed {result.feeds}")
            step = feed
            for left in range(steps, -1, -1):
                specified = caches.specified(step, expected)
                scorer.add(step, specified)
                split.add(step, specified)
                if left:
                    step = decoder.after(step, expected)
                    expected = reference_outputs(reference, step, result.feeds, result.synthetic)

    assert split is not None
    result.outputs = [OutputParity.judged(name, gates[name], m) for name, m in scorer.metrics().items()]
    if all(o.metrics.sqnr_db is None and o.metrics.top1 is None and o.passed for o in result.outputs):
        raise InputError("every output is empty on these inputs, so nothing was compared")
    split.report(result)
    if steps:
        result.notices.append(f"Single steps after each feed, through each model's own cache: {steps}.")
    if record is None:
        result.notices.append("The second model has no record of a rewrite. The original goes first.")
    if ignored:
        result.notices.append(f"Ignored arrays that the model does not take: {', '.join(sorted(ignored))}.")
    explain(result, gates)
    return result


def _model_in(source: ModelSource) -> ModelSource:
    """An onnxruntime-genai folder stands for its decoder."""
    if isinstance(source, ModelProto) or not (config := Path(source) / genai.CONFIG).is_file():
        return source
    return genai.Config(config).decoder
