"""Deciding which sites the plan wants replaced, and with what."""

from onnxlut.errors import InputError
from onnxlut.model.protos import matches
from onnxlut.ops import kinds
from onnxlut.ops.op import Role
from onnxlut.ops.site import Site, SiteKey, SiteReport
from onnxlut.pipeline.job import Job
from onnxlut.pipeline.plan import Plan


def choose(job: Job, kind: str) -> None:
    plan, sites, listed = job.plan, job.survey.sites(kind), kind in kinds(Role.LISTED)
    if kind in kinds(Role.HARD):
        spared = _spared(job)
        sites = [site for site in sites if site.key not in spared]
    reports, chosen = [site.report() for site in sites], job.chosen.setdefault(kind, {})
    for site, report in zip(sites, reports, strict=True):
        if listed and (reason := _passed_over(site, report, plan)):
            report.reason = reason
        elif site.obstacle:
            report.reason, report.advice = site.obstacle.reason, site.obstacle.advice
        else:
            chosen[site.key] = report, plan.sites.get(site.name, plan.default) if listed else plan.default
    job.look_alikes += job.survey.look_alikes(kind)
    if not listed:
        job.report.other_sites |= {kind: reports} if reports else {}
        return
    job.report.sites += reports
    options = [("--include", p) for p in plan.include] + [("--exclude", p) for p in plan.exclude]
    names = [name for site in sites for name in (site.name, site.output)]
    unmatched = {(option, pattern) for option, pattern in options if not matches(pattern, names)}
    unmatched |= {("the plan's site", name) for name in plan.sites.keys() - {site.name for site in sites}}
    note_unmatched(job, unmatched)


def _spared(job: Job) -> set[SiteKey]:
    """The softmaxes that are still there and must stay. One that only the tables cannot take need not."""
    left = (site for kind in kinds(Role.LISTED) for site in job.survey.sites(kind))
    return {s.key for s in left if not s.obstacle or _passed_over(s, s.report(), job.plan)}


def _passed_over(site: Site, report: SiteReport, plan: Plan) -> str | None:
    names = (site.name, site.output)
    if any(matches(pattern, names) for pattern in plan.exclude):
        return "--exclude names it"
    if plan.include and not any(matches(pattern, names) for pattern in plan.include):
        return "--include does not name it"
    if plan.only == "attention" and not report.attention:
        return "it is not attention (--only attention)"
    return None


def note_unmatched(job: Job, unmatched: set[tuple[str, str]]) -> None:
    job.unmatched |= unmatched
    if job.strict_names:
        refuse_unmatched(unmatched)


def refuse_unmatched(unmatched: set[tuple[str, str]]) -> None:
    if unmatched:
        option, pattern = min(unmatched)
        others = {"--keep-float": "weights", "--shape": "input or dimension"}
        what = others.get(option, "softmax; `onnxlut inspect` lists their names")
        raise InputError(f"{option} {pattern!r} matches no {what}")
