"""`--shape`: fixed inputs, no arithmetic on shapes, and a recorded shape for every tensor.

The first pass lets patterns see constants. The last folds the shapes that the replacements read.
"""

import onnx.inliner

from onnxlut.errors import InputError
from onnxlut.model.editor import Editor
from onnxlut.model.protos import is_op
from onnxlut.ops.constants import stored_value
from onnxlut.pipeline.job import Job
from onnxlut.pipeline.shaping.folding import fold
from onnxlut.pipeline.shaping.inputs import fix_inputs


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
    fold(job.model)
    job.edited()


def record_shapes(job: Job) -> None:
    if not job.plan.shapes:
        return
    job.progress("Recording shapes")
    _drop_zero_points(job)
    if unknown := fold(job.model):
        job.report.notices.append(
            f"{len(unknown):,} tensors still have no fixed shape, the first of them {unknown[0]!r}. "
            "A compiler for small hardware needs --shape for every input, and no shape that data decides."
        )
    job.edited()


def _drop_zero_points(job: Job) -> None:
    """Symmetric weights have a vector of zeros, which changes nothing and which compilers refuse."""
    editor = Editor(job.survey.scopes)
    for scope in editor.scopes:
        for node in (n for n in scope.nodes if is_op(n, "MatMulInteger") and len(n.input) == 4):
            zero_point = stored_value(job.model, scope, node.input[3])
            if zero_point is not None and not zero_point.any():
                inputs = filter(None, node.input[:3])
                editor.replace(
                    scope, node, [onnx.helper.make_node(node.op_type, [*inputs], node.output, node.name)]
                )
    editor.commit()
