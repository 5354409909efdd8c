"""Naming the cause of a failure, and what to do about it."""

import math
from collections.abc import Mapping
from dataclasses import replace

from onnxlut.ops import lowerings
from onnxlut.ops.measuring import Diagnosis
from onnxlut.parity.metrics import FAILED_RUN, NOTHING_COMPARED, WRONG_SHAPE, Metrics
from onnxlut.parity.result import OutputParity, VerifyResult
from onnxlut.parity.scoring import budget_used
from onnxlut.parity.thresholds import OutputThresholds

# Two errors that add in step make twice the sum of their energies; allow for chance on top.
_EXPLAINED = 4
# A share of the allowance that is below float32's own rounding.
_NO_ERROR = 1e-15
_QUANTIZATION = Diagnosis(
    "quantization",
    "Quantization is the cause. `onnxlut tune`, with the same --backend, inputs and thresholds, finds the "
    "few weights that must stay float; or name them with --keep-float, or use --no-quantize.",
)
# By how their faults start. No setting mends these.
_BREAKS = {
    FAILED_RUN: Diagnosis(
        "failed run",
        "The rewritten model failed to run, which is no matter of precision. Rewrite the original again. "
        "If that fails too, it is a fault in onnxlut: --exclude the node that the error names.",
    ),
    WRONG_SHAPE: Diagnosis(
        "wrong shape",
        "An output has another shape. If it depends on values, as with a "
        "threshold, `onnxlut tune` may fix it. If not, rewrite the original again.",
    ),
}
_NOISE = Diagnosis(
    "noise", "The random ops gave each model different numbers. To compare them, make those numbers an input."
)


def explain(
    result: VerifyResult, thresholds: Mapping[str, OutputThresholds], same_noise: bool = True
) -> None:
    """Fill in `blame` and `advice`. An output with nothing to compare says nothing about a cause."""
    compared = [output for output in result.outputs if output.metrics.fault != NOTHING_COMPARED]
    breaks = list(dict.fromkeys(filter(None, (_break(output.metrics) for output in compared))))
    if result.runtime == "float16":
        breaks = [replace(part, advice=_unexplained(result, "float16").advice) for part in breaks]
    outputs = [output for output in compared if not _break(output.metrics)]
    parts = _shares(result, outputs, thresholds)
    largest_first = sorted(parts, key=lambda part: -parts[part])
    total = budget_used(thresholds, {output.name: output.metrics for output in outputs}) if outputs else 0
    if result.passed:
        result.advice = _on_a_pass(result, total, largest_first)
        return
    if not all(output.passed for output in outputs):
        causes = [part for part in largest_first if parts[part] > 1]
        if total > _EXPLAINED * sum(parts.values()):
            causes.insert(0, _unexplained(result, result.runtime) if same_noise else _NOISE)
        causes = causes or largest_first[:1] or [_unexplained(result, "ort")]
        # What is left of the allowance once the parts that are not blamed have had theirs.
        room = 1 - sum(share for part, share in parts.items() if part not in causes)
        result.blame = [part.cause for part in causes]
        result.advice = [
            part.gentler if part.gentler and parts[part] / part.gain <= room else part.advice
            for part in causes
        ]
    result.blame[:0] = [part.cause for part in breaks]
    result.advice[:0] = [part.advice for part in breaks]
    if len(compared) < len(result.outputs):
        result.advice.append(
            "Give --inputs on which the original computes numbers, so that it can be compared."
        )
    elif result.synthetic and not breaks:
        result.advice.append("Made-up inputs can be harsher than real ones: confirm this with --inputs.")


def _break(metrics: Metrics) -> Diagnosis | None:
    return next((cause for start, cause in _BREAKS.items() if (metrics.fault or "").startswith(start)), None)


def _shares(
    result: VerifyResult, outputs: list[OutputParity], thresholds: Mapping[str, OutputThresholds]
) -> dict[Diagnosis, float]:
    """For each part of the rewrite, how much of the thresholds' allowance it uses alone."""
    parts = {_QUANTIZATION: {o.name: o.quantization for o in outputs if o.quantization}}
    for kind in result.outputs[0].kinds:
        assert result.plan
        op, _ = lowerings(kind, result.plan.default.backend)[0]
        diagnosis = op.diagnose(result.other_sites.get(kind, result.sites), result.plan.default)
        parts[diagnosis] = {output.name: output.kinds[kind] for output in outputs}
    # A part that did not run has no measure.
    measured = {
        part: {name: m for name, m in found.items() if not _break(m)} for part, found in parts.items()
    }
    return {part: budget_used(thresholds, metrics) for part, metrics in measured.items() if metrics}


def _on_a_pass(result: VerifyResult, total: float, parts: list[Diagnosis]) -> list[str]:
    if not any(output.gates for output in result.outputs):
        return ["Every threshold is off, so only faults such as a new NaN could have failed."]
    urgent = [part.advice for part in parts if part.urgent]
    margin = f"{10 * math.log10(1 / total):.1f} dB to spare" if total > _NO_ERROR else "no error"
    advice = [f"The tightest threshold is met with {margin}.", *urgent]
    if len(parts) > 1:
        cause = "quantization" if parts[0] is _QUANTIZATION else "the replaced ops"
        advice[0] += f" Most of the error comes from {cause}."
    if result.synthetic:
        advice.append("Before shipping, run this again with --inputs from your own data.")
    return advice


def _unexplained(result: VerifyResult, runtime: str) -> Diagnosis:
    if runtime == "float16":
        node = next((name for name in result.overflows if name not in result.original_overflows), None)
        cause = f": {node} overflows, which it did not before the rewrite" if node else ""
        advice = f"Float16 may explain what the settings do not{cause}. Run without --runtime to be sure."
        return Diagnosis("runtime", advice)
    if runtime != "ort":
        advice = f"The settings do not explain the error. Run without --runtime to rule {runtime} out."
        return Diagnosis("runtime", advice)
    if result.plan is None:
        advice = "The second model has no record of a rewrite by onnxlut, so the error cannot be traced."
        return Diagnosis("other", advice)
    return Diagnosis(
        "other",
        "Neither quantization nor the tables explain the error. The rewritten model was made from another "
        "original, or changed afterwards: rewrite it again.",
    )
