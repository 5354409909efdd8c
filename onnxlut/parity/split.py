"""Splitting a rewrite's error: the original with one part of the plan at a time, remade from the record."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from onnxlut.errors import InputError
from onnxlut.inputs.interface import Feed
from onnxlut.model.files.weights import Model
from onnxlut.ops import kinds
from onnxlut.ops.measuring import Meter
from onnxlut.ops.op import Role
from onnxlut.parity.probe import Probe, TappedSite
from onnxlut.parity.result import VerifyResult
from onnxlut.parity.scoring import Scorer
from onnxlut.parity.thresholds import OutputThresholds
from onnxlut.pipeline.job import Job
from onnxlut.pipeline.passes import run_passes
from onnxlut.pipeline.plan import Plan
from onnxlut.pipeline.record import read_record
from onnxlut.pipeline.report import RewriteReport
from onnxlut.runtime.runners import Outputs, on_disk, ort_runner


class Split:
    """Its parts are quantization, all the tables, and each kind of op that has tables."""

    def __init__(
        self,
        original: Model,
        record: RewriteReport | None,
        thresholds: dict[str, OutputThresholds],
        folder: Path,
        threads: int | None,
        notices: list[str],
    ) -> None:
        self._original, self._thresholds, self._folder, self._threads = original, thresholds, folder, threads
        self._probes: dict[str, Probe] = {}
        self._meters: dict[TappedSite, Meter] = {}
        self._scorers: dict[str, Scorer] = {}
        if record is None or read_record(original.proto, original.label):
            return
        try:
            self._build(record)
        except InputError as error:
            notices.append(f"The error could not be split: {error}")

    def _build(self, record: RewriteReport) -> None:
        plan = record.plan
        replaced = [k for k in kinds(Role.LISTED, Role.HARD) if any(s.replaced for s in record.sites_of(k))]
        for kind in replaced:
            probe = Probe.build(self._original, plan, kind)
            self._add_part(kind, probe.model)
            self._probes[kind] = probe
            self._meters |= {site: site.meter() for site in probe.sites}
        if len(replaced) > 1:
            self._add_part("tables", self._with_only(replace(plan, quantization=None), replaced))
        if record.weights_quantized and plan.quantization:
            self._add_part("quantization", self._with_only(plan, kinds(Role.QUANTIZED)))

    def _with_only(self, plan: Plan, these: Collection[str]) -> Model:
        return run_passes(Job(self._original.copy(), plan, strict_names=False, only_kinds=these)).model

    def _add_part(self, part: str, model: Model) -> None:
        path = on_disk(model, self._folder / f"{part}.onnx")
        self._scorers[part] = Scorer(ort_runner(path, f"the {part} part", self._threads), self._thresholds)

    def add(self, feed: Feed, expected: Outputs) -> None:
        for part, scorer in self._scorers.items():
            outputs = scorer.add(feed, expected)
            for site, samples in self._probes[part].samples(outputs) if part in self._probes else ():
                self._meters[site].add(samples)

    def report(self, result: VerifyResult) -> None:
        metrics = {part: scorer.metrics() for part, scorer in self._scorers.items()}
        for output in result.outputs:
            parts = {part: measured[output.name] for part, measured in metrics.items()}
            output.kinds = {kind: parts[kind] for kind in self._probes}
            output.quantization = parts.get("quantization")
            output.tables = parts.get("tables", next(iter(output.kinds.values()), None))
        for kind, probe in self._probes.items():
            errors = [self._meters[site].result() for site in probe.sites]
            if kind in kinds(Role.LISTED):
                result.sites += errors
            else:
                result.other_sites[kind] = errors
        if idle := sum(site.rows == 0 for site in result.sites):
            result.notices.append(
                f"No sample reached {idle} of the {len(result.sites)} softmaxes, so they are untested."
            )
