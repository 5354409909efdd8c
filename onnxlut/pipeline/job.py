"""What the passes work on."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from onnx import ValueInfoProto

from onnxlut.model.files.weights import Model
from onnxlut.model.scope import ScopeKey
from onnxlut.ops.lowering import Choice, Lowering, Tables
from onnxlut.ops.op import Op
from onnxlut.ops.site import Site, SiteKey, SiteReport
from onnxlut.ops.survey import Survey
from onnxlut.pipeline.plan import Plan
from onnxlut.pipeline.report import RewriteReport
from onnxlut.quantize.accounting import Left

Progress = Callable[[str], None]
# Called for each replaced site, with what it became, before the edits are applied.
Observer = Callable[[Lowering, Op[Any], Site, Choice], None]


def silent(message: str) -> None:
    """A `Progress` that shows nothing."""


@dataclass
class Job:
    """One model on its way through the passes, which change it in place and fill in `report`."""

    model: Model
    plan: Plan
    progress: Progress = silent
    strict_names: bool = True  # Whether a pattern must name something in this very model.
    only_kinds: Collection[str] | None = None  # The other kinds of op stay exact.
    observer: Observer | None = None

    report: RewriteReport = field(init=False)
    tables: Tables = field(default_factory=Tables)
    # For each kind that has been looked for, the sites to replace. The report keeps a site's identity.
    chosen: dict[str, dict[SiteKey, tuple[SiteReport, Choice]]] = field(default_factory=dict)
    look_alikes: list[str] = field(default_factory=list)
    unmatched: set[tuple[str, str]] = field(default_factory=set)  # (option, pattern)
    left_float: dict[tuple[ScopeKey, str], Left] = field(default_factory=dict)
    # The model before any pass, until its weights are quantized. So what is measured depends on no option.
    original: Model | None = field(init=False)
    # What the file recorded of its shapes, and the survey of that time.
    records: tuple[Survey | None, Sequence[tuple[ValueInfoProto, bytes]]] = (None, ())
    _survey: Survey | None = None

    def __post_init__(self) -> None:
        path, self.original = self.model.path, self.model.copy() if self.plan.quantizes_activations else None
        self.report = RewriteReport(
            str(path) if path else None, None, self.plan, bytes_before=self.model.size
        )

    @property
    def survey(self) -> Survey:
        """Made again when it is first asked for after an edit."""
        if self._survey is None or self._survey.scopes.stale:
            self._survey = Survey(self.model, measure=bool(self.plan.shapes))
        return self._survey
