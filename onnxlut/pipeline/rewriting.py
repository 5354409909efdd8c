"""`rewrite`: load, run the passes, save, check."""

import tempfile
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import onnx

from onnxlut.arithmetic.softmax import make_method
from onnxlut.choices import DEFAULT_OP_TYPES
from onnxlut.errors import InputError
from onnxlut.model.files.folder import copy_others, list_folder
from onnxlut.model.files.load import PROTOBUF_LIMIT, ModelSource, StrPath, load
from onnxlut.model.files.save import data_path, output_path, save
from onnxlut.model.files.staging import refuse_overwrite, staged
from onnxlut.model.files.weights import Model
from onnxlut.model.protos import OUR_DOMAIN, opset_of
from onnxlut.ops.lowering import Choice
from onnxlut.pipeline import genai
from onnxlut.pipeline.check import Check
from onnxlut.pipeline.job import Job, Progress, silent
from onnxlut.pipeline.passes import run_passes
from onnxlut.pipeline.plan import Plan, checked_shapes, strings
from onnxlut.pipeline.record import read_record, write_record
from onnxlut.pipeline.report import RewriteReport
from onnxlut.pipeline.selection import refuse_unmatched
from onnxlut.quantize.settings import Quantization
from onnxlut.runtime import sessions, trials


@dataclass
class RewriteResult:
    report: RewriteReport
    path: Path | None
    _unsaved: onnx.ModelProto | None = field(default=None, repr=False)

    @cached_property
    def model(self) -> onnx.ModelProto:
        """The rewritten model with all its weights, read back from `path` if it was saved."""
        if self._unsaved is not None:
            return self._unsaved
        assert self.path is not None
        return load(self.path).whole()


def rewrite(
    model: ModelSource,
    output: StrPath | None = None,
    *,
    method: str = "exp2",
    bits: int = 8,
    backend: str = "graph",
    sum_entries: int | None = None,
    overflow: str = "shift",
    carry: str = "int",
    quantize: bool = True,
    per_channel: bool = True,
    reduce_range: bool = False,
    op_types: Sequence[str] = DEFAULT_OP_TYPES,
    keep_float: Sequence[str] = (),
    scale_rows: bool = True,
    float_ends: bool = True,
    weights_only: bool = False,
    only: str | None = None,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    no_divider: bool = False,
    shapes: Mapping[str, Sequence[int]] | None = None,
    plan: Plan | StrPath | None = None,
    external_data: bool | None = None,
    check: bool = True,
    progress: Progress = silent,
) -> RewriteResult:
    """Quantize a model and replace each softmax with table look-ups.

    `model` is a file, a folder of models or a `ModelProto`, and is never changed. With no `output`,
    `bert.onnx` gives `bert.lut.onnx`, and a `ModelProto` gives only `result.model`. The options are
    those of `onnxlut rewrite`.
    """
    quantization = Quantization(
        per_channel,
        reduce_range,
        strings(op_types, "op_types"),
        strings(keep_float, "keep_float"),
        scale_rows,
        float_ends,
        weights_only=weights_only,
    )
    if not quantize and quantization != Quantization():
        what = "--weights-only" if weights_only else "options for quantization"
        raise InputError(f"--no-quantize cannot go with {what}")
    settings = Plan(
        Choice(make_method(method, bits, sum_entries, overflow), backend),
        carry,
        quantization if quantize else None,
        only,
        strings(include, "include"),
        strings(exclude, "exclude"),
        no_divider=no_divider,
        shapes=checked_shapes(shapes or {}),
    )
    if plan is not None:
        if settings != Plan():
            raise InputError("a plan holds every setting, so it cannot go with other options")
        settings = plan if isinstance(plan, Plan) else Plan.load(plan)
    if settings.needs_library:
        sessions.library_path()

    if check:
        trials.prepare()
    rewriter = _Rewriter(settings, external_data, check, progress)
    if isinstance(model, onnx.ModelProto):
        target = output_path(None, output)
        return rewriter.file(model, target) if target else rewriter.in_memory(model)
    source = Path(model)
    target = output_path(source, output)
    assert target is not None
    return rewriter.folder(source, target) if source.is_dir() else rewriter.file(source, target)


def quantize_file(source: ModelSource, output: StrPath, settings: Quantization | None = None) -> None:
    """Quantize and leave softmax alone: the baseline that evaluations compare a rewrite with."""
    plan, path = Plan(quantization=settings or Quantization(), exclude=("*",)), Path(output)
    model = run_passes(Job(load(source), plan, strict_names=False)).model
    with staged(path.parent) as folder:
        save(model, folder / path.name)


def load_runnable(source: ModelSource) -> Model:
    model = load(source)
    opset, newest = opset_of(model.proto) or 0, sessions.newest_opset()
    if opset > newest:
        raise InputError(
            f"{model.label} uses opset {opset}, newer than the {newest} that this ONNX Runtime runs: "
            "upgrade onnxruntime, or export at an older opset"
        )
    return model


@dataclass
class _Rewriter:
    plan: Plan
    external_data: bool | None
    check: bool
    progress: Progress

    def in_memory(self, source: onnx.ModelProto) -> RewriteResult:
        model = load_runnable(source)
        check = self._plan_check(model, source)
        report = self._apply(model, source).report
        report.bytes_after = model.total_bytes()
        whole = model.whole()
        if check and report.bytes_after <= PROTOBUF_LIMIT:
            self._check(model, whole.SerializeToString(), check, report)
        elif check:
            with tempfile.TemporaryDirectory(prefix="onnxlut-") as folder:
                self._write(model, Path(folder) / "model.onnx", check, report)
        return RewriteResult(report, None, whole)

    def file(self, source: Path | onnx.ModelProto, target: Path) -> RewriteResult:
        self.progress("Reading the model")
        model = load_runnable(source)
        refuse_overwrite([target, data_path(target)], filter(None, [model.path, *model.data_files]))
        with staged(target.parent) as folder:
            check = self._plan_check(model, source)
            report = self._apply(model, source).report
            self._write(model, folder / target.name, check, report)
        report.output = str(target)
        return RewriteResult(report, target)

    def folder(self, source: Path, target: Path) -> RewriteResult:
        models, others = list_folder(source, target)
        total = RewriteReport(str(source), str(target), self.plan, checked=True, already_rewritten=True)
        unmatched, data_files, tables = [], set(), dict[Hashable, int]()
        configs = [genai.Config(path) for path in others if path.name == genai.CONFIG]
        with_our_ops = set()
        with staged(target) as folder:
            for path in models:
                name = path.relative_to(source)
                self.progress(f"Reading {name}")
                model = load_runnable(path)
                refuse_overwrite([target / name, data_path(target / name)], [path, *model.data_files])
                data_files |= model.data_files
                check = self._plan_check(model, path)
                job = self._apply_in_folder(model, path, configs)
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                self._write(model, folder / name, check, job.report)
                job.report.output = str(target / name)
                unmatched.append(job.unmatched)
                tables |= job.tables.in_hardware
                total.add_file(job.report, str(name))
                with_our_ops |= {path} if opset_of(model.proto, OUR_DOMAIN) else set()
            refuse_unmatched(set.intersection(*unmatched))
            reports = dict(zip(models, total.files, strict=True))
            for config in configs:
                name = config.path.relative_to(source)
                total.notices += [
                    f"{name}: {text}" for text in config.write(folder / name.parent, reports, with_our_ops)
                ]
            copy_others(others, data_files, source, folder)
        total.table_bytes = sum(tables.values()) or total.table_bytes
        return RewriteResult(total, target)

    def _apply_in_folder(self, model: Model, path: Path, configs: list[genai.Config]) -> Job:
        for config in configs:
            config.check_shared_initializers(model)
        if not (self.plan.needs_library and any(config.gets_no_library(path) for config in configs)):
            return self._apply(model, path, strict_names=False)
        job = replace(self, plan=self.plan.in_standard_ops())._apply(model, path, strict_names=False)
        job.report.notices.append(
            "Used --backend graph, since onnxruntime-genai opens this model with no library."
        )
        return job

    def _apply(self, model: Model, source: ModelSource, strict_names: bool = True) -> Job:
        job = Job(model, self.plan, self.progress, strict_names)
        if record := read_record(model.proto, model.label):
            notice = (
                "The model is already rewritten, so nothing changed. For other settings, use the original."
            )
            job.report = replace(record, input=job.report.input, bytes_before=model.size, notices=[notice])
            return job
        with sessions.blaming_a_malformed(source, model.label):
            run_passes(job)
        if job.report.changed:
            write_record(model.proto, job.report)
        return job

    def _write(self, model: Model, path: Path, check: Check | None, report: RewriteReport) -> None:
        self.progress("Writing the model")
        report.bytes_after = save(model, path, self.external_data)
        model.blobs.clear()  # The check needs the memory more.
        self._check(model, path, check, report)

    def _plan_check(self, model: Model, source: Path | onnx.ModelProto) -> Check | None:
        return Check(model, source, self.plan.shapes) if self.check else None

    def _check(self, model: Model, result: Path | bytes, check: Check | None, report: RewriteReport) -> None:
        if check:
            self.progress("Loading the result in ONNX Runtime, and running it")
            check.run(model, result, report)
