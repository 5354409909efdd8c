"""Listing a model's sites, and its other hard ops."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from onnx import ModelProto

from onnxlut.arithmetic.softmax import make_method
from onnxlut.model.files.folder import list_folder
from onnxlut.model.files.load import ModelSource, load
from onnxlut.model.protos import opset_of
from onnxlut.ops import kinds
from onnxlut.ops.lowering import Choice
from onnxlut.ops.op import Role
from onnxlut.ops.site import SiteReport
from onnxlut.pipeline.job import Job
from onnxlut.pipeline.passes import run_passes
from onnxlut.pipeline.plan import Plan, strings
from onnxlut.pipeline.record import read_record
from onnxlut.pipeline.report import located
from onnxlut.pipeline.selection import refuse_unmatched
from onnxlut.quantize.candidates import is_quantized
from onnxlut.runtime.sessions import blaming_a_malformed

FORMAT_VERSION = 1


@dataclass
class Inspection:
    """Each site's `action` is what `rewrite` would do, or what it did if `settings` is there.

    `dividing_ops` counts the hard ops outside those sites, and `shape_ops` the ops that divide only sizes.
    With `no_divider`, `other_sites` says what becomes of the hard ops, and `hard_ops_left` counts those
    that stay. For a folder, `files` holds each model's.
    """

    model: str | None
    opset: int | None = None
    ir_version: int | None = None
    quantized: bool = False
    sites: list[SiteReport] = field(default_factory=list)
    dividing_ops: dict[str, int] = field(default_factory=dict)
    look_alikes: list[str] = field(default_factory=list)
    settings: Plan | None = None
    rewritten_by: str | None = None
    files: list["Inspection"] = field(default_factory=list)
    shape_ops: dict[str, int] = field(default_factory=dict)
    other_sites: dict[str, list[SiteReport]] = field(default_factory=dict)
    hard_ops_left: dict[str, int] | None = None

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            **vars(self),
            "sites": [asdict(site) for site in self.sites],
            "other_sites": {kind: list(map(asdict, sites)) for kind, sites in self.other_sites.items()},
            "settings": self.settings.to_dict() if self.settings else None,
            "files": [inspection.to_dict() for inspection in self.files],
        }


def inspect(
    model: ModelSource,
    *,
    backend: str = "graph",
    only: str | None = None,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    no_divider: bool = False,
) -> Inspection:
    """Describe a file, a folder or a `ModelProto`, as `rewrite` with these options would see it."""
    filters = (only, strings(include, "include"), strings(exclude, "exclude"))
    plan = Plan(Choice(make_method(), backend), "int", None, *filters, no_divider=no_divider)
    if isinstance(model, ModelProto) or not Path(model).is_dir():
        inspection, unmatched = _inspect_one(model, plan)
        refuse_unmatched(unmatched)
        return inspection
    total, all_unmatched = Inspection(str(model)), []
    for path in list_folder(Path(model))[0]:
        inspection, unmatched = _inspect_one(path, plan)
        name = path.relative_to(model)
        total.files.append(inspection)
        total.sites += located(inspection.sites, name)
        total.look_alikes += inspection.look_alikes
        for kind, sites in inspection.other_sites.items():
            total.other_sites.setdefault(kind, []).extend(located(sites, name))
        all_unmatched.append(unmatched)
    refuse_unmatched(set.intersection(*all_unmatched))
    total.quantized = all(inspection.quantized for inspection in total.files)
    total.dividing_ops = _summed(one.dividing_ops for one in total.files)
    total.shape_ops = _summed(one.shape_ops for one in total.files)
    total.hard_ops_left = _summed(one.hard_ops_left or {} for one in total.files) if no_divider else None
    return total


def _summed(counts: Iterable[dict[str, int]]) -> dict[str, int]:
    return dict(sum(map(Counter, counts), Counter[str]()).most_common())


def _inspect_one(source: ModelSource, plan: Plan) -> tuple[Inspection, set[tuple[str, str]]]:
    model = load(source)
    proto = model.proto
    record = read_record(proto, model.label)
    inspection = Inspection(
        str(model.path) if model.path else None, opset_of(proto), proto.ir_version, is_quantized(proto)
    )
    with blaming_a_malformed(source, model.label):
        job = run_passes(Job(model.copy(), plan, strict_names=False))
    inspection.look_alikes, report = job.look_alikes, record or job.report
    inspection.sites = report.sites
    inspection.other_sites = {
        kind: report.sites_of(kind) for kind in kinds(Role.HARD) if report.sites_of(kind)
    }
    if record:
        inspection.settings, inspection.rewritten_by = record.plan, record.rewritten_by
    if plan.no_divider:
        inspection.hard_ops_left = job.report.hard_ops
    # With every softmax replaced that can be, whatever is still hard is outside them.
    outside = run_passes(Job(model, Plan(Choice(make_method(), "op"), quantization=None))).report
    inspection.dividing_ops, inspection.shape_ops = outside.hard_ops, outside.shape_ops
    return inspection, set() if record else job.unmatched
