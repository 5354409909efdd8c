"""Taking the chosen sites of one kind through their op: raise the opset, decompose, lower."""

from typing import Any

from onnxlut.model.editor import Editor
from onnxlut.model.protos import opset_of
from onnxlut.ops import lowerings
from onnxlut.ops.lowering import Choice, Lowering
from onnxlut.ops.op import Op
from onnxlut.ops.site import Obstacle, Site, SiteReport
from onnxlut.pipeline.job import Job
from onnxlut.pipeline.opset import raise_opset


def prepare(job: Job, kind: str) -> None:
    needed = [0]
    for site, _, choice in _chosen(job, kind):
        op, backend = _first_lowering(kind, choice)
        needed.append(op.oldest_opset(site, backend))
    if (opset_of(job.model.proto) or 0) < max(needed):
        raise_opset(job.survey.facts, max(needed))
    found = _chosen(job, kind)
    if hidden := [
        site for site, _, choice in found if site.is_decomposed_for(_first_lowering(kind, choice)[1])
    ]:
        _decompose(job, kind, hidden)


def _first_lowering(kind: str, choice: Choice) -> tuple[Op[Any], str]:
    return next((op, backend) for op, backend in lowerings(kind, choice.backend) if op.has(choice.method))


def _decompose(job: Job, kind: str, sites: list[Site]) -> None:
    lowering, chosen = _lowering(job, kind), job.chosen[kind]
    for site in sites:
        assert site.decompose
        f = lowering.fragment(site)
        parts = site.decompose(f)
        lowering.replace(site, f, parts.outputs)
        chosen[site.scope.key, parts.inner] = chosen.pop(site.key)
    lowering.editor.commit()


def replace(job: Job, kind: str) -> None:
    found = _chosen(job, kind)
    if not found:
        return
    job.progress(f"Replacing {kind} ops")
    lowering = _lowering(job, kind)
    lowering.sites = [site for site, _, _ in found if not site.obstacle]
    for site, report, choice in found:
        if site.obstacle:  # Decomposing an op can show what it hid, such as a row that is too long.
            report.reason, report.advice = site.obstacle.reason, site.obstacle.advice
        else:
            _lower(job, lowering, site, report, choice)
    lowering.editor.commit()


def _lower(job: Job, lowering: Lowering, site: Site, report: SiteReport, wanted: Choice) -> None:
    advice = None
    for op, backend in lowerings(lowering.kind, wanted.backend):
        choice = Choice(wanted.method, backend)
        try:
            op.lower(lowering, site, choice)
        except Obstacle as obstacle:
            report.reason, advice = obstacle.reason, obstacle.advice
            continue
        report.action, report.method = backend, op.method(site, choice)
        if job.observer:
            job.observer(lowering, op, site, choice)
        return
    report.advice = advice


def _chosen(job: Job, kind: str) -> list[tuple[Site, SiteReport, Choice]]:
    """The chosen sites as they are now, each under the name that it had when it was chosen."""
    chosen = job.chosen[kind]
    found = (
        [(site, *chosen[site.key]) for site in job.survey.sites(kind) if site.key in chosen] if chosen else []
    )
    for site, report, _ in found:
        site.name = report.name
    return found


def _lowering(job: Job, kind: str) -> Lowering:
    editor, facts = Editor(job.survey.scopes), job.survey.facts
    return Lowering(
        kind,
        job.model,
        editor,
        facts,
        job.plan.carry,
        job.tables,
        job.report.notices,
        job.plan.no_divider,
        job.plan.quantizes_activations,
    )
