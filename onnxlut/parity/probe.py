"""The original with float weights and one kind of op replaced, tapped at every site."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

from onnxlut.analysis.facts import Facts
from onnxlut.model.files.weights import Model
from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import opset_of
from onnxlut.model.scope import ScopeKey, Scopes
from onnxlut.ops.lowering import Choice, Lowering
from onnxlut.ops.measuring import Meter, Sample
from onnxlut.ops.op import Op
from onnxlut.ops.site import Site
from onnxlut.parity import taps
from onnxlut.pipeline.job import Job
from onnxlut.pipeline.opset import raise_opset
from onnxlut.pipeline.passes import run_passes
from onnxlut.pipeline.plan import Plan
from onnxlut.runtime.runners import Outputs


@dataclass(eq=False)
class TappedSite:
    op: Op[Any]
    site: Site
    choice: Choice

    def meter(self, other: Choice | None = None) -> Meter:
        """A meter for what the site became, or for another method on the same samples."""
        return self.op.meter(self.site, replace(self.choice, method=(other or self.choice).method))


@dataclass
class Probe:
    model: Model
    sites: list[TappedSite] = field(default_factory=list)
    _stream: str | None = None
    _records: dict[ScopeKey, list[str]] = field(default_factory=lambda: defaultdict(list))
    _first_taps: dict[int, TappedSite] = field(default_factory=dict)
    _taps: int = 0

    @classmethod
    def build(cls, original: Model, plan: Plan, kind: str) -> "Probe":
        probe, plan = cls(original.copy()), replace(plan, quantization=None)
        if (opset_of(probe.model.proto) or 0) < taps.OLDEST_OPSET:
            raise_opset(Facts(Scopes(probe.model.proto)), taps.OLDEST_OPSET)
        run_passes(Job(probe.model, plan, strict_names=False, only_kinds=[kind], observer=probe._tap))
        probe._stream = taps.expose(probe.model.proto, probe._records)
        return probe

    def _tap(self, lowering: Lowering, op: Op[Any], site: Site, choice: Choice) -> None:
        f, name = Fragment(lowering.editor, site.scope, "tap"), lowering.editor.unique("tap")
        wanted = op.taps(f, site, lowering.facts)
        records = [taps.record(f, number, tap) for number, tap in enumerate(wanted, self._taps)]
        lowering.editor.append(site.scope, f.finish({name: f.concat(*records)}))
        self._records[site.scope.key].append(name)
        self.sites.append(TappedSite(op, site, choice))
        self._first_taps[self._taps] = self.sites[-1]
        self._taps += len(records)

    def samples(self, outputs: Outputs) -> list[tuple[TappedSite, list[Sample]]]:
        """Each time that a site ran, with what was recorded there."""
        runs: list[tuple[TappedSite, list[Sample]]] = []
        for number, sample in taps.decode(outputs[self._stream]) if self._stream and outputs else ():
            if number in self._first_taps:
                runs.append((self._first_taps[number], []))
            runs[-1][1].append(sample)
        return runs
