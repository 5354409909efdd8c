"""Choosing the weights to leave float, by what quantizing each one alone costs."""

import glob
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

from onnxlut.model.files.weights import Model
from onnxlut.ops.survey import Survey
from onnxlut.pipeline.job import Job, Progress
from onnxlut.pipeline.passes import run_passes
from onnxlut.pipeline.plan import Plan
from onnxlut.quantize.selection import select

Cost = Callable[[Plan], float]

# Errors only roughly add up, so a weight is tried again when the sum says that it nearly fits.
_OPTIMISM = 1.25
_MOST_SECOND_TRIES = 12


@dataclass
class WeightSensitivity:
    """`cost` is the share of the thresholds' allowance that quantizing only these nodes uses."""

    nodes: list[str]
    bytes_saved: int
    cost: float = 0.0
    kept_float: bool = False


def find_units(original: Model, plan: Plan) -> list[WeightSensitivity]:
    """Nodes that share a weight are one unit: keeping one float keeps the float copy."""
    if plan.quantization is None:
        return []
    # Decomposed attention has weights too.
    model = run_passes(Job(original.copy(), replace(plan, quantization=None), only_kinds=())).model
    units: dict[object, WeightSensitivity] = {}
    for candidate in select(model, Survey(model), plan.quantization, plan.default.backend == "fused").chosen:
        weights = list(candidate.weights.values())
        unit = WeightSensitivity([], 3 * sum(weight.elements for weight in weights))
        unit = units.setdefault(frozenset(weights[0].sources), unit)
        unit.nodes += [] if candidate.origin in unit.nodes else [candidate.origin]
    return list(units.values())


def keeping(plan: Plan, units: list[WeightSensitivity]) -> Plan:
    if plan.quantization is None:
        return plan
    names = (*plan.quantization.keep_float, *(glob.escape(name) for unit in units for name in unit.nodes))
    return replace(plan, quantization=replace(plan.quantization, keep_float=names))


def rank(units: list[WeightSensitivity], plan: Plan, cost: Cost, progress: Progress) -> None:
    """Measure each unit, and put first those that cost most for the bytes that they save."""
    exact = replace(plan, exclude=("*",), sites={})
    for number, unit in enumerate(units, 1):
        progress(f"Measuring each weight's sensitivity: {number} of {len(units)}")
        unit.cost = cost(keeping(exact, [other for other in units if other is not unit]))
    units.sort(key=lambda unit: -unit.cost / unit.bytes_saved)


def choose(
    units: list[WeightSensitivity], plan: Plan, cost: Cost, target: float, progress: Progress
) -> list[WeightSensitivity]:
    """The fewest bytes of ranked `units` to keep float so that `plan` costs at most `target`."""

    @cache
    def cost_keeping(kept: frozenset[int]) -> float:
        progress(f"Choosing weights: trying {len(kept)} of {len(units)} float")
        return cost(keeping(plan, [units[i] for i in sorted(kept)]))

    count = bisect_left(range(len(units)), True, key=lambda n: cost_keeping(frozenset(range(n))) <= target)
    kept, tries = frozenset(range(count)), 0
    # The last one taken may have made room for some of the others after all.
    for i in sorted(kept, key=lambda i: -units[i].bytes_saved):
        if tries < _MOST_SECOND_TRIES and cost_keeping(kept) + units[i].cost <= target * _OPTIMISM:
            tries += 1
            kept = kept - {i} if cost_keeping(kept - {i}) <= target else kept
    return [units[i] for i in sorted(kept)]
