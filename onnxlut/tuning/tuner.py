"""Searching on some feeds, checking on the others, and writing the model and its plan."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import onnx

from onnxlut.arithmetic.softmax import make_method
from onnxlut.errors import InputError
from onnxlut.inputs.shapes import Shapes
from onnxlut.model.files.load import ModelSource, StrPath
from onnxlut.model.files.save import data_path, output_path
from onnxlut.model.files.staging import check_text_outputs, check_writable, refuse_overwrite
from onnxlut.model.files.weights import Model
from onnxlut.ops.lowering import Choice
from onnxlut.parity.feeds import Inputs, read_feeds
from onnxlut.parity.result import OutputParity
from onnxlut.parity.thresholds import Limit, resolve_thresholds
from onnxlut.pipeline.job import Job, Progress, silent
from onnxlut.pipeline.passes import run_passes
from onnxlut.pipeline.plan import Plan, strings
from onnxlut.pipeline.record import read_record
from onnxlut.pipeline.report import RewriteReport
from onnxlut.pipeline.rewriting import RewriteResult, load_runnable, rewrite
from onnxlut.quantize.settings import Quantization
from onnxlut.runtime import sessions
from onnxlut.runtime.runners import on_disk, ort_runner, workspace
from onnxlut.tuning.bench import Bench, Examples, gather_examples
from onnxlut.tuning.search import Candidate, Search
from onnxlut.tuning.weights import WeightSensitivity

# The share of the thresholds' allowance that the search may use. It leaves room for other feeds,
# and more each time that the held-out feeds fail.
_TARGETS = (0.8, 0.5, 0.25)


@dataclass
class TuneResult:
    """`needs` has the smallest tables found for each site. `weights` is empty if none had to be ranked."""

    plan: Plan
    plan_path: Path | None
    searched: list[OutputParity]
    held_out: list[OutputParity]
    search_feeds: int
    held_out_feeds: int
    needs: dict[str, str]
    weights: list[WeightSensitivity]
    rewritten: RewriteResult
    notices: list[str] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return all(output.passed for output in (*self.searched, *self.held_out))

    @property
    def report(self) -> RewriteReport:
        return self.rewritten.report

    @property
    def path(self) -> Path | None:
        return self.rewritten.path

    @property
    def model(self) -> onnx.ModelProto:
        return self.rewritten.model


def tune(
    model: ModelSource,
    inputs: Inputs,
    output: StrPath | None = None,
    *,
    plan: StrPath | None = None,
    tokenizer: StrPath | None = None,
    shapes: Shapes | None = None,
    min_sqnr: Limit = None,
    min_cosine: Limit = None,
    min_top1: Limit = None,
    max_kl: Limit = None,
    atol: Limit = None,
    backend: str = "graph",
    reduce_range: bool = False,
    weights_only: bool = False,
    only: str | None = None,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    no_divider: bool = False,
    threads: int | None = None,
    progress: Progress = silent,
) -> TuneResult:
    """Find the smallest model and tables that pass the thresholds, or else the closest.

    Writes the model as `rewrite` does, and its plan to `plan` or beside the model.
    """
    filters = (only, strings(include, "include"), strings(exclude, "exclude"))
    quantization = Quantization(reduce_range=reduce_range, weights_only=weights_only)
    base = Plan(Choice(make_method(), backend), "int", quantization, *filters, no_divider=no_divider)
    if base.needs_library:
        sessions.library_path()
    progress("Reading the model")
    original = load_runnable(model)
    if read_record(original.proto, original.label):
        raise InputError(f"{original.label} is already rewritten: tune its original")
    target, plan_path = _destinations(original, output, plan)
    limits = {"min_sqnr": min_sqnr, "min_cosine": min_cosine, "min_top1": min_top1, "max_kl": max_kl}
    limits["atol"] = atol
    resolve_thresholds(original.proto, limits)  # To refuse a bad threshold before anything runs.

    with workspace() as folder:
        progress("Running the original")
        path = original.path or on_disk(original, folder / "original.onnx")
        feeds = read_feeds(inputs, original.proto, tokenizer, shapes)
        examples = gather_examples(ort_runner(path, original.label, threads), feeds)
        bench = Bench(resolve_thresholds(original.proto, limits, examples.search[0][1]), folder, threads)
        search = Search(bench, original, base, examples.search, progress)
        notices = (
            [] if examples.all_used else ["There were more samples than tune takes; it used the first ones."]
        )
        for attempt, share in enumerate((*_TARGETS, None)):
            found = search.smallest(share) if share else None
            candidate = found or search.most_accurate()
            progress("Checking on the held-out samples")
            searched, held_out = _check(bench, original, candidate, examples)
            if found is None or all(o.passed for o in (*searched, *held_out)):
                if attempt:
                    notices.append(
                        f"The check sent the search back {attempt} times, so confirm on other samples."
                    )
                break

    for unit in candidate.kept:
        unit.kept_float = True
    rewritten = rewrite(model, target, plan=candidate.plan, progress=progress)
    if plan_path:
        candidate.plan.save(plan_path)
    return TuneResult(
        plan=candidate.plan,
        plan_path=plan_path,
        searched=searched,
        held_out=held_out,
        search_feeds=len(examples.search),
        held_out_feeds=len(examples.held_out),
        needs={name: f"{choice.method}, {choice.backend}" for name, choice in candidate.needs.items()},
        weights=search.units if search.ranked else [],
        rewritten=rewritten,
        notices=notices,
    )


def _destinations(
    original: Model, output: StrPath | None, plan: StrPath | None
) -> tuple[Path | None, Path | None]:
    """Checked now, since the search takes minutes."""
    target = output_path(original.path, output)
    plan_path = Path(plan) if plan else target.with_suffix(".plan.json") if target else None
    models = [target, data_path(target)] if target else []
    sources = [*filter(None, [original.path]), *original.data_files]
    refuse_overwrite(models, sources)
    check_writable(models)
    check_text_outputs([plan_path] if plan_path else [], sources, models)
    return target, plan_path


def _check(
    bench: Bench, original: Model, candidate: Candidate, examples: Examples
) -> tuple[list[OutputParity], list[OutputParity]]:
    model = run_passes(Job(original.copy(), candidate.plan)).model
    searched, held_out = (
        [
            OutputParity.judged(name, bench.thresholds[name], m)
            for name, m in bench.measure(model, part).items()
        ]
        for part in (examples.search, examples.held_out)
    )
    return searched, held_out
