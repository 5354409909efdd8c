"""The passes, in order. `rewrite`, `inspect`, `verify` and `tune` all run this list, and no other."""

from collections.abc import Callable

from onnxlut.model.protos import all_nodes, opset_of
from onnxlut.ops import kinds, ops_of
from onnxlut.ops.op import Role
from onnxlut.pipeline import one_token, selection, shaping, sites, weights
from onnxlut.pipeline.functions import specialize
from onnxlut.pipeline.job import Job


def specialize_functions(job: Job) -> None:
    ops = [op for kind in job.plan.kinds for op in ops_of(kind)]
    if copies := specialize(job.survey.facts, lambda node: any(op.suggests(node) for op in ops)):
        job.report.notices.append(f"Added {copies} copies of local functions whose calls differ.")


def decompose_listed_sites(job: Job) -> None:
    """These are named before any other edit, and decomposed first so that their weights get quantized."""
    for kind in kinds(Role.LISTED):
        job.progress(f"Finding {kind}")
        selection.choose(job, kind)
        sites.prepare(job, kind)


def replace_sites(job: Job) -> None:
    for kind in job.plan.kinds:
        if job.only_kinds is None or kind in job.only_kinds:
            if kind not in job.chosen:
                selection.choose(job, kind)
                sites.prepare(job, kind)
            sites.replace(job, kind)


def credit_softmax_in_float(job: Job) -> None:
    """With no divider, a softmax that the tables cannot take is computed as any other hard op is."""
    others = (site for kind in kinds(Role.HARD) for site in job.report.sites_of(kind) if site.replaced)
    replaced = {(site.scope, site.name): site for site in others}
    for site in job.report.sites:
        if not site.replaced and (other := replaced.get((site.scope, site.name))):
            site.action, site.method, site.reason, site.advice = other.action, other.method, None, None


PASSES: list[Callable[[Job], None]] = [
    shaping.forget_marked_sizes,
    shaping.fix_shapes,
    specialize_functions,
    shaping.prove_sizes,
    decompose_listed_sites,
    weights.quantize_weights,
    one_token.cut_unread_tokens,
    replace_sites,
    credit_softmax_in_float,
    shaping.record_shapes,
    shaping.restore_records,
    weights.account_for_floats,
]


def run_passes(job: Job) -> Job:
    opset_before = opset_of(job.model.proto)
    for step in PASSES:
        step(job)
    _sum_up(job, opset_before)
    return job


def _sum_up(job: Job, opset_before: int | None) -> None:
    report, opset, near = job.report, opset_of(job.model.proto), job.look_alikes
    report.count_hard_ops(job.survey.facts)
    report.table_bytes = sum(job.tables.in_hardware.values())
    report.stored_table_bytes = sum(job.tables.stored.values())
    if opset_before not in (None, opset):
        report.notices.append(
            f"Raised the opset from {opset_before} to {opset}, the oldest with the ops needed."
        )
    if job.plan.no_divider and any(node.op_type == "MatMulNBits" for node in all_nodes(job.model.proto)):
        report.notices.append(
            "MatMulNBits keeps its weights, and its kernel is still ONNX Runtime's, which onnxlut has not "
            "checked for divisions."
        )
    if near:
        report.notices.append(
            f"Left {len(near)} look-alike{'' if len(near) == 1 else 's'}, such as {near[0]}: a division by "
            "a sum of exponentials that is not quite softmax, for instance with an epsilon or a mask."
        )
    if not report.sites and not job.plan.no_divider:
        report.notices.append("The model has no softmax, so there was nothing to replace.")
