"""Where the rewritten model runs, and what that runtime has to tell."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path

from onnxlut.inputs.interface import Feed
from onnxlut.model.files.weights import Model
from onnxlut.parity.float16 import LARGEST, Float16Runner
from onnxlut.parity.result import VerifyResult
from onnxlut.parity.scoring import Scorer, budget_used
from onnxlut.parity.thresholds import OutputThresholds
from onnxlut.runtime.others import OtherRunner, refuse_custom_ops
from onnxlut.runtime.runners import Outputs, Runner, on_disk, ort_runner

_NAMES_SHOWN = 3


def open_target(model: Model, runtime: str, folder: Path, threads: int | None, stack: ExitStack) -> Runner:
    if runtime == "float16":
        refuse_custom_ops(model.proto, model.label, "float16")
        return Float16Runner(model, folder / "rewritten16.onnx", threads)
    path = model.path or on_disk(model, folder / "rewritten.onnx")
    if runtime == "ort":
        return ort_runner(path, model.label, threads)
    return stack.enter_context(closing(OtherRunner(path, runtime, threads)))


def report_compiler(run: Runner, result: VerifyResult) -> None:
    if not (isinstance(run, OtherRunner) and run.isolated):
        return
    if placement := run.isolated.placement:
        result.partitions, result.cpu_ops = placement.partitions, placement.cpu_ops
        left = ", ".join(f"{count} {op}" for op, count in placement.cpu_ops.items()) or "nothing"
        plural = "s" * (placement.partitions != 1)
        result.notices.append(f"QNN ran it in {placement.partitions} partition{plural}. On the CPU: {left}.")
    if (count := len(run.isolated.shapes)) > 1:
        result.notices.append(f"It was compiled for each of {count} input shapes. One --shape is quicker.")


class Float16Control:
    """The original in float16 too, to tell what the rewrite has brought in from what was there."""

    def __init__(
        self,
        original: Model,
        rewritten: Float16Runner,
        thresholds: Mapping[str, OutputThresholds],
        folder: Path,
        threads: int | None,
    ) -> None:
        self._ours, self._thresholds = rewritten, thresholds
        self._theirs = Float16Runner(original, folder / "original16.onnx", threads)
        self._scorer = Scorer(self._theirs, thresholds)

    def add(self, feed: Feed, expected: Outputs) -> None:
        self._scorer.add(feed, expected)

    def report(self, result: VerifyResult) -> None:
        ours, theirs = list(self._ours.overflows), list(self._theirs.overflows)
        result.overflows = [overflow.node for overflow in ours]
        result.original_overflows = [overflow.node for overflow in theirs]
        words = ["Some values overflow float16, but the outputs pass."] * bool(ours and result.passed)
        words.append(f"The first node to overflow is {ours[0]}." if ours else "No node overflows float16.")
        if (new := [overflow for overflow in ours if overflow not in theirs]) and new[0] != ours[0]:
            words.append(f"The first that does so only after the rewrite is {new[0]}.")
        if theirs:
            words.append(f"The original overflows{' too' * bool(ours)}, first at {theirs[0]}.")
        elif ours:
            words.append("The original does not overflow.")
        passes = budget_used(self._thresholds, self._scorer.metrics()) <= 1
        words.append(f"In float16 the original {'passes' if passes else 'fails'} these thresholds.")
        result.notices.append(" ".join(words))
        if cut := self._ours.cut_constants:
            names = ", ".join(cut[:_NAMES_SHOWN]) + ", .." * (len(cut) > _NAMES_SHOWN)
            result.notices.append(f"Constants clamped to float16's maximum of {LARGEST:,.0f}: {names}.")
        if self._ours.untyped:
            result.notices.append(f"{self._ours.untyped} values of unknown type were not rounded.")
