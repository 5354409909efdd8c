"""Trying settings: build the model, run it, and see how much of the thresholds' allowance it uses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from onnxlut.errors import InputError
from onnxlut.inputs.interface import Feed
from onnxlut.model.files.weights import Model
from onnxlut.ops.lowering import Choice
from onnxlut.parity.metrics import Metrics
from onnxlut.parity.scoring import Scorer, budget_used, reference_outputs
from onnxlut.parity.thresholds import OutputThresholds
from onnxlut.pipeline.job import Job
from onnxlut.pipeline.passes import run_passes
from onnxlut.pipeline.plan import Plan
from onnxlut.runtime import sessions
from onnxlut.runtime.runners import Outputs, Runner, on_disk, ort_runner

MAX_FEEDS = 256
MAX_REFERENCE_BYTES = 4 << 30
_HELD_OUT_EVERY = 4

Example = tuple[Feed, Outputs]


@dataclass
class Examples:
    search: list[Example]
    held_out: list[Example]
    all_used: bool


def gather_examples(reference: Runner, feeds: Iterator[Feed]) -> Examples:
    """Run the original once on each feed, and hold a quarter of them back from the search."""
    examples: list[Example] = []
    stored, all_used = 0, True
    for number, feed in enumerate(feeds, 1):
        if number > MAX_FEEDS or (stored > MAX_REFERENCE_BYTES and number > 2):
            all_used = False
            break
        examples.append((feed, reference_outputs(reference, feed, number, synthetic=False)))
        stored += sum(getattr(array, "nbytes", 0) for part in examples[-1] for array in part.values())
    if len(examples) == 1:
        examples = _halves(reference, examples[0][0])
    held = set(range(len(examples) - 1, -1, -_HELD_OUT_EVERY))
    search = [example for i, example in enumerate(examples) if i not in held]
    return Examples(search, [examples[i] for i in sorted(held)], all_used)


def _halves(reference: Runner, feed: Feed) -> list[Example]:
    """A single feed can still be split, if it is a batch."""
    problem = InputError(
        "tune needs two or more samples, or a batch that it can split: some to search on, some to check"
    )
    batches = {array.shape[0] if array.ndim > 1 else 0 for array in feed.values()}
    if len(batches) != 1 or (batch := batches.pop()) < 2:
        raise problem
    cut = batch - max(batch // _HELD_OUT_EVERY, 1)
    parts = [{name: array[rows] for name, array in feed.items()} for rows in (slice(cut), slice(cut, None))]
    try:
        return [(part, reference_outputs(reference, part, 1, synthetic=False)) for part in parts]
    except InputError:
        raise problem from None


@dataclass
class Bench:
    thresholds: dict[str, OutputThresholds]
    folder: Path
    threads: int | None
    trials: int = 0

    def runner(self, model: Model) -> Runner:
        self.trials += 1
        # A new name each time: a session that is still open may have the last file mapped.
        path = on_disk(model, self.folder / f"trial{self.trials}.onnx")
        for old in self.folder.glob(f"trial{self.trials - 1}.onnx*"):
            old.unlink()
        return ort_runner(path, "a trial model", self.threads)

    def measure(self, model: Model, examples: list[Example]) -> dict[str, Metrics]:
        scorer = Scorer(self.runner(model), self.thresholds)
        for feed, expected in examples:
            scorer.add(feed, expected)
        return scorer.metrics()

    def cost(self, original: Model, plan: Plan, examples: list[Example]) -> float:
        """The share of the allowance that `plan` uses."""
        model = run_passes(Job(original.copy(), _quickest(plan), strict_names=False)).model
        return budget_used(self.thresholds, self.measure(model, examples))


def _quickest(plan: Plan) -> Plan:
    """The op gives the graph's bits in less time."""
    if plan.default.backend != "graph" or not sessions.has_library():
        return plan
    sites = {name: Choice(choice.method, "op") for name, choice in plan.sites.items()}
    return replace(plan, default=Choice(plan.default.method, "op"), sites=sites)
