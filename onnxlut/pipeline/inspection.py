"""Listing a model's sites, and what else in it divides."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from onnx import ModelProto

from onnxlut.arithmetic.softmax import make_method
from onnxlut.model.files.folder import list_folder
from onnxlut.model.files.load import ModelSource, load
from onnxlut.model.protos import OUR_DOMAIN, all_nodes, domain_of, opset_of
from onnxlut.ops.lowering import Choice
from onnxlut.ops.site import SPELLED_OUT, SiteReport
from onnxlut.pipeline.job import Job
from onnxlut.pipeline.passes import run_passes
from onnxlut.pipeline.plan import Plan, strings
from onnxlut.pipeline.record import read_record
from onnxlut.pipeline.selection import refuse_unmatched
from onnxlut.quantize.candidates import is_quantized
from onnxlut.runtime.sessions import blaming_a_malformed

FORMAT_VERSION = 1

_DIVIDING = {
    *("Div", "Reciprocal", "Mod", "Mean", "ReduceMean", "AveragePool", "GlobalAveragePool", "LRN"),
    *("Sigmoid", "Tanh", "Softsign", "Swish", "Mish", "LSTM", "GRU"),
    *("Gelu", "FastGelu", "BiasGelu", "QuickGelu"),
    *("QuantizeLinear", "DynamicQuantizeLinear", "DynamicQuantizeMatMul", "DynamicQuantizeLSTM"),
}


@dataclass
class Inspection:
    """Each site's `action` is what `rewrite` would do, or what it did if `settings` is there.

    `dividing_ops` counts the ops outside the sites that divide. For a folder, `files` holds each model's.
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

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            **vars(self),
            "sites": [asdict(site) for site in self.sites],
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
) -> Inspection:
    """Describe a file, a folder or a `ModelProto`, as `rewrite` with these options would see it."""
    filters = (only, strings(include, "include"), strings(exclude, "exclude"))
    plan = Plan(Choice(make_method(), backend), "int", None, *filters)
    if isinstance(model, ModelProto) or not Path(model).is_dir():
        inspection, unmatched = _inspect_one(model, plan)
        refuse_unmatched(unmatched)
        return inspection
    total, dividing, all_unmatched = Inspection(str(model)), Counter[str](), []
    for path in list_folder(Path(model))[0]:
        inspection, unmatched = _inspect_one(path, plan)
        name = path.relative_to(model)
        total.files.append(inspection)
        total.sites += [replace(site, scope=f"{name}: {site.scope}") for site in inspection.sites]
        total.look_alikes += inspection.look_alikes
        dividing.update(inspection.dividing_ops)
        all_unmatched.append(unmatched)
    refuse_unmatched(set.intersection(*all_unmatched))
    total.quantized = all(inspection.quantized for inspection in total.files)
    total.dividing_ops = dict(dividing.most_common())
    return total


def _inspect_one(source: ModelSource, plan: Plan) -> tuple[Inspection, set[tuple[str, str]]]:
    model = load(source)
    proto = model.proto
    record = read_record(proto, model.label)
    inspection = Inspection(
        str(model.path) if model.path else None, opset_of(proto), proto.ir_version, is_quantized(proto)
    )
    with blaming_a_malformed(source, model.label):
        job = run_passes(Job(model.copy(), plan, strict_names=False))
    inspection.sites, inspection.look_alikes = job.report.sites, job.look_alikes
    if any(site.form == SPELLED_OUT for site in inspection.sites):
        # With every site replaced, whatever still divides is outside them.
        run_passes(Job(model, Plan(Choice(make_method(), "op"), quantization=None)))
    ops = Counter(node.op_type for node in all_nodes(proto) if domain_of(node) != OUR_DOMAIN)
    inspection.dividing_ops = {op: count for op, count in ops.most_common() if _divides(op)}
    if record is None:
        return inspection, job.unmatched
    inspection.sites, inspection.settings, inspection.rewritten_by = (
        record.sites,
        record.plan,
        record.rewritten_by,
    )
    return inspection, set()


def _divides(op_type: str) -> bool:
    # At inference BatchNormalization divides by constants only, which runtimes fold.
    normalises = op_type.endswith(("Normalization", "Norm")) and op_type != "BatchNormalization"
    return op_type in _DIVIDING or normalises
