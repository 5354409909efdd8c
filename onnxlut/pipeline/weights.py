"""The passes that quantize the weights, and account for what stays float."""

from functools import partial

from onnxlut.model.protos import opset_of
from onnxlut.ops.linear import OLDEST_OPSET
from onnxlut.pipeline.channel_probe import measure_channels
from onnxlut.pipeline.job import Job
from onnxlut.pipeline.opset import raise_opset
from onnxlut.pipeline.selection import note_unmatched
from onnxlut.quantize import accounting
from onnxlut.quantize.candidates import is_quantized
from onnxlut.quantize.replacing import Replacer, is_ours
from onnxlut.quantize.selection import select

_SATURATION = (
    "Some products have ONNX Runtime's own arithmetic, which saturates on x86 CPUs without VNNI. "
    "For those CPUs, add --reduce-range."
)


def quantize_weights(job: Job) -> None:
    settings, model, original, job.original = job.plan.quantization, job.model, job.original, None
    if settings is None:
        return
    fused = job.plan.default.backend == "fused"
    found = select(model, job.survey, settings, fused)
    note_unmatched(job, {("--keep-float", pattern) for pattern in set(settings.keep_float) - found.matched})
    if found.chosen and (opset_of(model.proto) or 0) < OLDEST_OPSET:
        raise_opset(job.survey.facts, OLDEST_OPSET)
        found = select(model, job.survey, settings, fused)
    if is_quantized(model.proto):
        job.report.already_quantized = True
        job.report.notices.append("Weights that are already quantized were left unchanged.")
    for c, reason in found.left.items():
        for home, name in (source for weight in c.weights.values() for source in weight.sources):
            job.left_float.setdefault((home.key, name), accounting.Left(reason, asked=c in found.asked))
    for c in found.chosen:
        # QAttention would bring a divider, so attention that we cannot decompose gets it only if excluded.
        c.storage_only = c.node.op_type == "Attention" and not (job.plan.exclude or job.plan.include)
    theirs = (c for c in found.chosen if not is_ours(c, settings))
    safe = ("Gather", "EmbedLayerNormalization", *["LSTM"] * settings.scale_rows)
    if not settings.reduce_range and any(c.op_type not in safe for c in theirs):
        job.report.notices.append(_SATURATION)
    if found.chosen:
        job.report.weights_quantized = Replacer(model, job.survey, settings, fused, job.progress).replace(
            found.chosen, partial(measure_channels, original or model)
        )
        model.drop_unused_blobs()


def account_for_floats(job: Job) -> None:
    if job.plan.quantization:
        job.report.float_constants = accounting.float_constants(job.survey.scopes, job.left_float)
        job.report.notices += accounting.notices(job.report.float_constants)
