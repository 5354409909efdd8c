"""Choosing each site's method and width."""

from bisect import bisect_left
from collections import Counter
from dataclasses import replace
from itertools import pairwise

from onnxlut.model.files.weights import Model
from onnxlut.ops import kinds, lowerings
from onnxlut.ops.lowering import Choice
from onnxlut.ops.op import Role
from onnxlut.parity.probe import Probe
from onnxlut.pipeline.job import Progress
from onnxlut.pipeline.plan import Plan
from onnxlut.tuning.bench import Bench, Example
from onnxlut.tuning.weights import Cost

# A plan chooses a method for each site of this kind.
(_KIND,) = kinds(Role.LISTED)
_FEEDS_FOR_ORDER = 4

Assignment = dict[str, Choice]


def ladder(backend: str) -> list[Choice]:
    """The choices for a site, from the most accurate to the most wanted."""
    op, _ = lowerings(_KIND, backend)[0]
    return op.ladder(backend)


def assigned(plan: Plan, assignment: Assignment) -> Plan:
    """`plan` with the commonest choice as its default, and the other sites named."""
    if not assignment:
        return plan
    default = Counter(assignment.values()).most_common(1)[0][0]
    return replace(plan, default=default, sites={n: c for n, c in assignment.items() if c != default})


def robustness(bench: Bench, original: Model, plan: Plan, examples: list[Example]) -> dict[Choice, list[str]]:
    """For each choice, the sites in order of how little it hurts their rows."""
    probe, rungs = Probe.build(original, plan, _KIND), ladder(plan.default.backend)
    meters = {(rung, tapped.site.name): tapped.meter(rung) for rung in rungs for tapped in probe.sites}
    run = bench.runner(probe.model)
    for feed, _ in examples[:_FEEDS_FOR_ORDER]:
        for tapped, samples in probe.samples(run(feed)):
            for rung in rungs:
                meters[rung, tapped.site.name].add(samples)
    quality = {key: meter.result().sqnr_db for key, meter in meters.items()}
    # A site that no feed reached has shown nothing, so it is never moved down.
    return {
        rung: sorted(
            (name for (choice, name), sqnr in quality.items() if choice == rung and sqnr is not None),
            key=lambda name: -(quality[rung, name] or 0),
        )
        for rung in rungs
    }


def descend(
    start: Assignment,
    order: dict[Choice, list[str]],
    plan: Plan,
    cost: Cost,
    target: float,
    progress: Progress,
) -> Assignment:
    """Move as many sites as the target allows down each rung in turn."""
    rungs, current = list(order), start
    for above, rung in pairwise(rungs):
        movable = [name for name in order[rung] if current.get(name) == above]

        def moved(
            count: int, names: list[str] = movable, to: Choice = rung, base: Assignment = current
        ) -> Assignment:
            return base | dict.fromkeys(names[:count], to)

        def too_many(count: int, to: Choice = rung) -> bool:
            progress(
                f"Choosing tables: trying {to.method} ({to.backend}) at {count} of {len(start)} softmaxes"
            )
            return cost(assigned(plan, moved(count))) > target

        if movable:
            fits = (
                len(movable)
                if not too_many(len(movable))
                else bisect_left(range(1, len(movable)), True, key=too_many)
            )
            current = moved(fits)
    return current


def shared(assignment: Assignment, backend: str) -> Assignment:
    """In a graph, sites share tables, so a second method adds bytes: all take the largest that any needs.

    Only 16 bits is worth keeping to the sites that need it, since its sums take int64.
    """
    if backend != "graph" or not assignment:
        return assignment
    narrow = [choice for choice in assignment.values() if choice.method.bits < 16]
    largest = max(narrow, key=lambda choice: choice.method.table_bytes, default=None)
    return {n: largest if largest and c.method.bits < 16 else c for n, c in assignment.items()}
