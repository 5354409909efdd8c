"""What a rewrite did, as Python values and as JSON."""

from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from onnxlut.analysis.facts import Facts
from onnxlut.model.scope import node_name
from onnxlut.ops import kinds
from onnxlut.ops.hard import find_hard_ops
from onnxlut.ops.op import Role
from onnxlut.ops.site import SiteReport
from onnxlut.pipeline.plan import Plan
from onnxlut.quantize.accounting import FloatConstant
from onnxlut.version import VERSION

FORMAT_VERSION = 1


def located(sites: list[SiteReport], file: object) -> list[SiteReport]:
    return [replace(site, scope=f"{file}: {site.scope}") for site in sites]


@dataclass
class RewriteReport:
    """`sites` are the softmaxes, and `other_sites` those of each other kind of op.

    `hard_ops` counts by type the ops that still need a divider, a root or a transcendental function, and
    `hard_nodes` names them. `shape_ops` counts those that divide only sizes.

    For a folder, `files` holds a report for each model and the rest are totals.
    """

    input: str | None
    output: str | None
    plan: Plan
    sites: list[SiteReport] = field(default_factory=list)
    weights_quantized: int = 0
    table_bytes: int = 0
    stored_table_bytes: int = 0
    bytes_before: int = 0
    bytes_after: int = 0
    checked: bool = False
    already_rewritten: bool = False
    notices: list[str] = field(default_factory=list)
    files: list["RewriteReport"] = field(default_factory=list)
    other_sites: dict[str, list[SiteReport]] = field(default_factory=dict)
    rewritten_by: str = VERSION
    float_constants: list[FloatConstant] = field(default_factory=list)
    hard_ops: dict[str, int] = field(default_factory=dict)
    hard_nodes: list[str] = field(default_factory=list)
    shape_ops: dict[str, int] = field(default_factory=dict)
    check_runs: int = 0  # The made-up feeds on which the result ran as the original does.
    already_quantized: bool = False  # Whether quantizing met weights that were quantized before.

    def count_hard_ops(self, facts: Facts) -> None:
        found = find_hard_ops(facts.scopes, facts)
        self.hard_ops, self.shape_ops = found.counts, dict(found.on_shapes)
        self.hard_nodes = [f"{node_name(node)} ({node.op_type})" for _, node in found.nodes]

    def sites_of(self, kind: str) -> list[SiteReport]:
        return self.sites if kind in kinds(Role.LISTED) else self.other_sites.get(kind, [])

    @property
    def changed(self) -> bool:
        others = (site for sites in self.other_sites.values() for site in sites)
        replaced = any(site.replaced for site in (*self.sites, *others))
        return replaced or bool(self.weights_quantized or self.plan.shapes)

    def add_file(self, report: "RewriteReport", name: str) -> None:
        """Count one model of a folder."""
        self.files.append(report)
        self.sites += located(report.sites, name)
        for kind, sites in report.other_sites.items():
            self.other_sites.setdefault(kind, []).extend(located(sites, name))
        self.hard_ops = dict(Counter(self.hard_ops) + Counter(report.hard_ops))
        self.hard_nodes += [f"{name}: {node}" for node in report.hard_nodes]
        self.shape_ops = dict(Counter(self.shape_ops) + Counter(report.shape_ops))
        self.notices += [f"{name}: {notice}" for notice in report.notices]
        self.float_constants += [replace(c, scope=f"{name}: {c.scope}") for c in report.float_constants]
        self.weights_quantized += report.weights_quantized
        self.table_bytes = max(self.table_bytes, report.table_bytes)
        self.stored_table_bytes += report.stored_table_bytes
        self.bytes_before += report.bytes_before
        self.bytes_after += report.bytes_after
        self.check_runs += report.check_runs
        self.already_quantized |= report.already_quantized
        self.checked &= report.checked
        self.already_rewritten &= report.already_rewritten

    @property
    def sites_replaced(self) -> int:
        return sum(site.replaced for site in self.sites)

    @property
    def sites_left(self) -> int:
        return len(self.sites) - self.sites_replaced

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "sites_replaced": self.sites_replaced,
            "sites_left": self.sites_left,
            **vars(self),
            "plan": self.plan.to_dict(),
            "sites": [asdict(site) for site in self.sites],
            "other_sites": {kind: list(map(asdict, sites)) for kind, sites in self.other_sites.items()},
            "float_constants": list(map(asdict, self.float_constants)),
            "files": [report.to_dict() for report in self.files],
        }
