"""The part of its report that a rewritten model carries in its metadata."""

import json
from dataclasses import fields
from types import NoneType
from typing import Any

from onnx import ModelProto

from onnxlut.analysis.facts import Facts
from onnxlut.errors import InputError
from onnxlut.model.files.text import parse_json
from onnxlut.model.scope import Scopes
from onnxlut.ops.site import SiteReport
from onnxlut.pipeline.plan import Plan, check_version
from onnxlut.pipeline.report import RewriteReport

KEY = "onnxlut"
FORMAT_VERSION = 1

_COUNTS = ("weights_quantized", "table_bytes", "stored_table_bytes")
_SITE_TYPES: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(("name", "scope", "form", "action"), (str,)),
    **dict.fromkeys(("type", "mask", "method", "reason", "advice"), (str, NoneType)),
    **{"axis": (int,), "flatten": (bool,), "attention": (bool,), "shape": (list, NoneType)},
}


def write_record(model: ModelProto, report: RewriteReport) -> None:
    whole = report.to_dict()
    document = {"format_version": FORMAT_VERSION, **{key: whole[key] for key in ("plan", "sites", *_COUNTS)}}
    document["version"] = report.rewritten_by
    document |= {key: whole[key] for key in ("other_sites",) if whole[key]}
    model.metadata_props.add(key=KEY, value=json.dumps(document, separators=(",", ":")))


def read_record(model: ModelProto, label: str) -> RewriteReport | None:
    """What the rewrite that made `model` reported, apart from files and notices."""
    text = next((entry.value for entry in model.metadata_props if entry.key == KEY), None)
    if text is None:
        return None
    what = f"the {KEY!r} metadata of {label}"
    document = parse_json(text, what)
    try:
        check_version(document, FORMAT_VERSION, "record")
        report = RewriteReport(None, None, Plan.from_dict(document["plan"]), _sites(document["sites"]))
        report.other_sites = {kind: _sites(sites) for kind, sites in document.get("other_sites", {}).items()}
        report.weights_quantized, report.table_bytes, report.stored_table_bytes = (
            int(document[key]) for key in _COUNTS
        )
        report.rewritten_by, report.already_rewritten = str(document["version"]), True
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    except (KeyError, TypeError, ValueError, OverflowError, AttributeError):
        raise InputError(f"{what} is damaged: rewrite the original model again") from None
    report.count_hard_ops(Facts(Scopes(model)))
    return report


def _sites(entries: Any) -> list[SiteReport]:
    sites = [SiteReport(**{f.name: entry[f.name] for f in fields(SiteReport)}) for entry in entries]
    if not all(isinstance(value, _SITE_TYPES[k]) for site in sites for k, value in vars(site).items()):
        raise TypeError
    return sites
