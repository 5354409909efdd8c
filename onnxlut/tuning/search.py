"""The search: tables that are good enough, then the weights, then smaller tables with what is left."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from onnxlut.model.files.weights import Model
from onnxlut.ops.lowering import Choice
from onnxlut.pipeline.job import Job, Progress
from onnxlut.pipeline.passes import run_passes
from onnxlut.pipeline.plan import Plan
from onnxlut.tuning import sites, weights
from onnxlut.tuning.bench import Bench, Example
from onnxlut.tuning.sites import Assignment
from onnxlut.tuning.weights import WeightSensitivity

_FEEDS_FOR_RANKING = 16


@dataclass
class Candidate:
    plan: Plan
    needs: Assignment  # The smallest choice found for each site; sites of a graph then share tables.
    kept: list[WeightSensitivity] = field(default_factory=list)


class Search:
    def __init__(
        self, bench: Bench, original: Model, base: Plan, examples: list[Example], progress: Progress
    ) -> None:
        self._bench, self._original, self._base = bench, original, base
        self._examples, self._progress = examples, progress
        self._float = replace(base, quantization=None)
        report = run_passes(Job(original.copy(), self._float)).report
        self._sites = [site.name for site in report.sites if site.replaced]
        self._rungs = sites.ladder(base.default.backend)
        self._costs: dict[str, float] = {}
        self.units = weights.find_units(original, base)
        self.ranked = False

    def _cost(self, plan: Plan) -> float:
        key = repr(plan)
        if key not in self._costs:
            self._costs[key] = self._bench.cost(self._original, plan, self._examples)
        return self._costs[key]

    def _uniform(self, choice: Choice) -> Assignment:
        return dict.fromkeys(self._sites, choice)

    def most_accurate(self) -> Candidate:
        self._progress("Trying float weights")
        options = [self._uniform(rung) for rung in self._rungs[1::-1]]
        best = min(options, key=lambda option: self._cost(sites.assigned(self._float, option)))
        return Candidate(sites.assigned(self._float, best), best, self.units)

    def smallest(self, target: float) -> Candidate | None:
        """Settings that use at most `target` of the thresholds' allowance, if there are any."""
        self._progress("Trying float weights")
        upwards = self._rungs[self._rungs.index(self._base.default) :: -1]
        options = (self._uniform(rung) for rung in upwards)
        start = next((o for o in options if self._cost(sites.assigned(self._float, o)) <= target), None)
        if start is None:
            return None
        plan = sites.assigned(self._base, start)
        kept = self._weights_to_keep(plan, target)
        plan = (
            weights.keeping(plan, kept) if len(kept) < len(self.units) else replace(plan, quantization=None)
        )

        needs = sites.descend(start, self._order, plan, self._cost, target, self._progress)
        sharing = sites.assigned(plan, sites.shared(needs, plan.default.backend))
        final = sharing if self._cost(sharing) <= target else sites.assigned(plan, needs)
        return Candidate(final, needs, kept)

    def _weights_to_keep(self, plan: Plan, target: float) -> list[WeightSensitivity]:
        self._progress("Trying every weight quantized")
        if not self.units or self._cost(plan) <= target:
            return []
        if not self.ranked:
            some = self._examples[:_FEEDS_FOR_RANKING]
            weights.rank(
                self.units, plan, lambda p: self._bench.cost(self._original, p, some), self._progress
            )
            self.ranked = True
        return weights.choose(self.units, plan, self._cost, target, self._progress)

    @cached_property
    def _order(self) -> dict[Choice, list[str]]:
        self._progress("Measuring the sensitivity of each softmax")
        return sites.robustness(self._bench, self._original, self._base, self._examples)
