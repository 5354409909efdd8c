"""The passes on shapes. In every rewrite, they leave only true sizes for a runtime to act on.

`--shape` adds fixed inputs, no arithmetic on shapes, and a recorded shape for every tensor. Its first pass
lets patterns see constants, and its last folds the shapes that the replacements read.
"""

import numpy as np
import onnx.inliner

from onnxlut.errors import InputError
from onnxlut.model.editor import Editor
from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import is_op, optional, with_inputs
from onnxlut.pipeline.job import Job
from onnxlut.pipeline.shaping import records
from onnxlut.pipeline.shaping.branches import inline_taken_branches
from onnxlut.pipeline.shaping.folding import fold, record
from onnxlut.pipeline.shaping.inputs import fix_inputs


def forget_marked_sizes(job: Job) -> None:
    records.forget_marked_sizes(job.survey.scopes)


def prove_sizes(job: Job) -> None:
    job.records = job.survey, records.saved_records(job.survey.scopes)
    records.keep_proved_sizes(job.survey.facts)
    records.pin_disputed_sizes(job.survey.facts)


def restore_records(job: Job) -> None:
    """A model in which no node changed stays as it came."""
    survey, saved = job.records
    if job.survey is survey and not job.plan.shapes:
        for info, said in saved:
            info.ParseFromString(said)


def fix_shapes(job: Job) -> None:
    if not job.plan.shapes:
        return
    job.progress("Fixing shapes")
    unmatched = fix_inputs(job.model.proto.graph, job.plan.shapes)
    job.unmatched |= {("--shape", name) for name in unmatched}
    if unmatched and job.strict_names:
        inputs = ", ".join(info.name for info in job.model.proto.graph.input[:20])
        raise InputError(f"--shape names {unmatched[0]!r}, which is not a dimension or an input ({inputs})")
    if job.model.proto.functions:  # One function may be called with many shapes.
        try:
            job.model.proto.CopyFrom(onnx.inliner.inline_local_functions(job.model.proto))
        except (RuntimeError, onnx.checker.ValidationError) as error:
            raise InputError(f"--shape cannot inline the model's functions: {error}") from None
    job.survey.scopes.stale = True
    _fold(job)


def record_shapes(job: Job) -> None:
    if not job.plan.shapes:
        return
    job.progress("Recording shapes")
    _shorten_zero_points(job)
    _fold(job)
    if unknown := record(job.survey.facts):
        job.report.notices.append(
            f"{len(unknown):,} tensors still have no fixed shape, the first of them {unknown[0]!r}. "
            "A compiler for small hardware needs --shape for every input, and no shape that data decides."
        )


def _fold(job: Job) -> None:
    while inline_taken_branches(job.survey.facts):
        pass
    fold(job.survey.facts)


def _shorten_zero_points(job: Job) -> None:
    """Symmetric weights have a vector of zeros or nothing. Some compilers take only a scalar."""
    editor, facts = Editor(job.survey.scopes), job.survey.facts
    for scope in editor.scopes:
        for node in (n for n in scope.nodes if is_op(n, "MatMulInteger") and len(n.input) > 2):
            given = optional(node.input, 4)[3]
            zeros = facts.value(scope, given) if given else np.zeros(1)
            kind = facts(scope, node.input[1]).element_type
            if kind and zeros is not None and zeros.ndim and not zeros.any():
                zero = Fragment(editor, scope, "").constant(0, kind)
                editor.replace(scope, node, [with_inputs(node, [*node.input[:3], zero])])
    editor.commit()
