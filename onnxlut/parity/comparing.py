"""Running an original and its rewrite on the same feeds."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from onnxlut.errors import InputError
from onnxlut.inputs.caches import Caches
from onnxlut.inputs.interface import Feed
from onnxlut.inputs.shapes import Shapes
from onnxlut.inputs.synthetic import hidden_state_scales, synthetic_feeds
from onnxlut.model.files.load import StrPath
from onnxlut.model.files.weights import Model
from onnxlut.model.scope import node_name
from onnxlut.parity.blame import explain
from onnxlut.parity.decoding import DEFAULT_STEPS, Decoder
from onnxlut.parity.feeds import Inputs, read_feeds
from onnxlut.parity.float16 import Float16Runner
from onnxlut.parity.metrics import Metrics
from onnxlut.parity.randomness import random_nodes, seeded
from onnxlut.parity.result import OutputParity, VerifyResult
from onnxlut.parity.scoring import Scorer, reference_outputs
from onnxlut.parity.split import Split
from onnxlut.parity.target import Float16Control, open_target, report_compiler
from onnxlut.parity.thresholds import Limit, resolve_thresholds
from onnxlut.pipeline.job import Progress
from onnxlut.pipeline.record import read_record
from onnxlut.pipeline.shaping.inputs import fix_inputs
from onnxlut.runtime.runners import Outputs, Runner, on_disk, ort_runner, workspace


@dataclass(frozen=True)
class Request:
    inputs: Inputs | None
    tokenizer: StrPath | None
    shapes: Shapes
    limits: Mapping[str, Limit]
    steps: int | None
    runtime: str
    threads: int | None
    progress: Progress


def compare(before: Model, after: Model, request: Request) -> VerifyResult:
    return _Comparison(before, after, request).run()


class _Comparison:
    def __init__(self, before: Model, after: Model, request: Request) -> None:
        resolve_thresholds(before.proto, request.limits)  # To refuse a bad threshold before anything runs.
        self._request, self._labels = request, (before.label, after.label)
        self._record = read_record(after.proto, after.label)
        plan = self._record.plan if self._record else None
        paths = [str(model.path) if model.path else None for model in (before, after)]
        self._result = VerifyResult(paths[0], paths[1], request.runtime, 0, request.inputs is None, plan, [])
        self._result.random_ops = list(map(node_name, random_nodes(before.proto)))
        # Only ONNX Runtime's CPU kernels draw the same noise from a seed.
        paired = len(self._result.random_ops) == len(random_nodes(after.proto))
        self._same_noise = not self._result.random_ops or (paired and request.runtime in ("ort", "float16"))
        self._before, self._after = seeded(before), seeded(after)
        # After `rewrite --shape`, only feeds of those shapes fit both models, and a cache cannot grow.
        self._fixed = plan.shapes if plan else {}
        fix_inputs(self._before.proto.graph, self._fixed)
        self._caches = Caches(self._before.proto)
        self._decoder = Decoder(self._before.proto, self._caches)
        self._steps = request.steps or 0
        self._decoder.check_steps(self._steps)
        self._ignored: set[str] = set()

    def run(self) -> VerifyResult:
        request, result, feeds = self._request, self._result, self._feeds(self._steps)
        with workspace() as folder, ExitStack() as stack:
            path = self._before.path or on_disk(self._before, folder / "original.onnx")
            reference = ort_runner(path, self._labels[0], request.threads)
            if self._decodes_by_default(reference):
                self._steps, feeds = DEFAULT_STEPS, self._feeds(DEFAULT_STEPS)
            target = open_target(self._after, request.runtime, folder, request.threads, stack)
            for result.feeds, feed in enumerate(feeds, 1):
                expected = reference_outputs(reference, feed, result.feeds, result.synthetic)
                if result.feeds == 1:  # Only now, so that a feed that does not fit is refused quickly.
                    self._prepare(target, expected, folder)
                request.progress(f"Comparing: sample {result.feeds}")
                self._add(reference, feed, expected)
        self._judge()
        report_compiler(target, result)
        self._add_notices()
        explain(result, self._thresholds, self._same_noise)
        return result

    def _decodes_by_default(self, reference: Runner) -> bool:
        """A made-up cache of noise makes a trained decoder chaotic, so it fills its own wherever it can."""
        request = self._request
        if request.steps is not None or request.inputs is not None or self._fixed or self._decoder.obstacle:
            return False
        if self._caches.group_queries:  # Its single steps have a kernel that a prompt would leave untested.
            return True
        # The other runtimes would compile the model again for each step.
        in_ort = request.runtime in ("ort", "float16")
        return in_ort and self._decoder.can_decode(reference, next(self._feeds(DEFAULT_STEPS)))

    def _feeds(self, steps: int) -> Iterator[Feed]:
        request, model = self._request, self._before
        shapes = {name: s for name, s in request.shapes.items() if tuple(s) != self._fixed.get(name)}
        if request.inputs is None:
            return synthetic_feeds(model.proto, shapes, scales=self._input_scales, steps=steps)
        return read_feeds(request.inputs, model.proto, request.tokenizer, shapes, self._ignored)

    @cached_property
    def _input_scales(self) -> dict[str, float]:
        return hidden_state_scales(self._before)

    def _prepare(self, target: Runner, example: Outputs, folder: Path) -> None:
        self._request.progress("Preparing to find where the error comes from")
        model, threads = self._before, self._request.threads
        self._thresholds = resolve_thresholds(model.proto, self._request.limits, example)
        self._scorer = Scorer(target, self._thresholds)
        self._controls: list[Split | Float16Control] = [
            Split(model, self._record, self._thresholds, folder, threads, self._result.notices)
        ]
        if isinstance(target, Float16Runner):
            self._controls.append(Float16Control(model, target, self._thresholds, folder, threads))

    def _add(self, reference: Runner, feed: Feed, expected: Outputs) -> None:
        """A feed, and the single steps that follow it."""
        for left in range(self._steps, -1, -1):
            specified = self._caches.specified(feed, expected)
            self._scorer.add(feed, specified)
            for control in self._controls:
                control.add(feed, specified)
            if left:
                feed = self._decoder.after(feed, expected)
                expected = reference_outputs(reference, feed, self._result.feeds, self._result.synthetic)

    def _judge(self) -> None:
        result, measured = self._result, self._scorer.metrics()
        result.outputs = [
            OutputParity.judged(name, self._thresholds[name], m) for name, m in measured.items()
        ]
        if all(o.metrics.sqnr_db is None and o.metrics.top1 is None and o.passed for o in result.outputs):
            raise InputError("every output is empty on these inputs, so nothing was compared")
        for control in self._controls:
            control.report(result)

    def _add_notices(self) -> None:
        result, say = self._result, self._result.notices.append
        if empty := [o.name for o in result.outputs if o.passed and o.metrics == Metrics()]:
            say(f"Empty on these inputs, and so not checked: {', '.join(empty)}.")
        if result.random_ops:
            same = " Seeds made it the same in both models." * self._same_noise
            say(f"Random ops add noise: {', '.join(result.random_ops)}.{same}")
        if self._steps:
            say(f"Tokens decoded after each sample, with each model using its own cache: {self._steps}.")
        if self._record is None:
            say("The second model has no record of a rewrite. The original goes first.")
        if self._ignored:
            say(f"Ignored arrays that the model does not take: {', '.join(sorted(self._ignored))}.")
