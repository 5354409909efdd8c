"""What `verify` found, as Python values and as JSON."""

from dataclasses import asdict, dataclass, field
from typing import Any

from onnxlut.ops.measuring import SiteError, worst
from onnxlut.parity.metrics import Metrics
from onnxlut.parity.thresholds import OutputThresholds
from onnxlut.pipeline.plan import Plan

SCHEMA_VERSION = 1


@dataclass
class OutputParity:
    """`quantization` and `tables` are the metrics with only that change made to the original.

    `kinds` splits the tables' part by the kind of op.
    """

    name: str
    kind: str
    gates: dict[str, float]  # Its thresholds.
    metrics: Metrics
    failures: list[str]
    quantization: Metrics | None = None
    tables: Metrics | None = None
    kinds: dict[str, Metrics] = field(default_factory=dict)

    @classmethod
    def judged(cls, name: str, gates: OutputThresholds, metrics: Metrics) -> "OutputParity":
        return cls(name, gates.kind, gates.limits, metrics, gates.failures(metrics))

    @property
    def passed(self) -> bool:
        return not self.failures

    def to_dict(self) -> dict[str, Any]:
        return {"passed": self.passed, **asdict(self)}


@dataclass
class VerifyResult:
    """`blame` names the causes of a failure, the largest first.

    They are "quantization", "table range", "table precision", "fused attention", "runtime", "noise",
    "failed run", "wrong shape" and "other", or the kind of another op that was replaced.

    `partitions` and `cpu_ops` come from QNN, and the two lists of nodes that overflow from float16.
    `unchecked` gives the reason for each model of a folder that could not be compared.
    """

    original: str | None
    rewritten: str | None
    runtime: str
    feeds: int
    synthetic: bool
    plan: Plan | None
    outputs: list[OutputParity]
    sites: list[SiteError] = field(default_factory=list)
    blame: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    other_sites: dict[str, list[SiteError]] = field(default_factory=dict)
    random_ops: list[str] = field(default_factory=list)
    partitions: int | None = None
    cpu_ops: dict[str, int] = field(default_factory=dict)
    overflows: list[str] = field(default_factory=list)
    original_overflows: list[str] = field(default_factory=list)
    unchecked: dict[str, str] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        return all(output.passed for output in self.outputs)

    @property
    def failures(self) -> list[str]:
        return [f"{output.name}: {failure}" for output in self.outputs for failure in output.failures]

    @property
    def worst_site(self) -> SiteError | None:
        return worst(self.sites)

    def to_dict(self) -> dict[str, Any]:
        return {
            "schema_version": SCHEMA_VERSION,
            "passed": self.passed,
            **vars(self),
            "plan": self.plan.to_dict() if self.plan else None,
            "outputs": [output.to_dict() for output in self.outputs],
            "sites": _as_json(self.sites),
            "other_sites": {kind: _as_json(sites) for kind, sites in self.other_sites.items()},
        }


def _as_json(sites: list[SiteError]) -> list[dict[str, Any]]:
    return [{key: value for key, value in vars(site).items() if key != "picture"} for site in sites]
