"""Softmax, however it is spelled, as table look-ups: standard ops or one custom op."""

from collections.abc import Sequence
from typing import ClassVar

from onnx import NodeProto, TensorProto

from onnxlut.analysis.fact import Fact, value_info
from onnxlut.analysis.facts import Facts
from onnxlut.arithmetic.softmax import make_method
from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import is_op
from onnxlut.model.scope import Scopes, node_name
from onnxlut.ops.casts import from_float32, to_float32
from onnxlut.ops.lowering import Choice, Lowering
from onnxlut.ops.measuring import Diagnosis, Meter, SiteError, Tap
from onnxlut.ops.op import Matcher, Op, Role
from onnxlut.ops.softmax import (
    advice,
    custom_op,
    decomposed,
    graph,
    look_alikes,
    others,
    plain,
    quantized,
)
from onnxlut.ops.softmax.consumers import nan_guard
from onnxlut.ops.softmax.meter import RowMeter
from onnxlut.ops.softmax.rankings import rank_by_scores
from onnxlut.ops.softmax.site import SoftmaxSite

# Decomposing a fused op takes Range, and Slice with computed bounds.
_OPSET_TO_DECOMPOSE = 11
# Most accurate first, each with smaller tables than the last. The other methods and widths take
# as many bytes as one of these that is more accurate.
_LADDER = (("exp2", 16), ("exp2", 8), ("rexp", 8), ("rexp", 4), ("rexp", 2))
_PATTERNS = (plain.match, decomposed.match, quantized.match, others.match, look_alikes.match)


class Softmax(Op[SoftmaxSite]):
    kind = "softmax"
    role = Role.LISTED
    backends: ClassVar[tuple[str, ...]] = ("graph", "op")
    patterns: Sequence[Matcher[SoftmaxSite]] = _PATTERNS

    def suggests(self, node: NodeProto) -> bool:
        hidden = others.suggests_softmax(node) or others.transforms_by_softmax(node)
        return hidden or is_op(node, "Exp", "ReduceLogSumExp")

    def oldest_opset(self, site: SoftmaxSite, backend: str) -> int:
        if site.is_decomposed_for(backend):
            return _OPSET_TO_DECOMPOSE
        in_standard_ops = backend == "graph" or site.element_type == TensorProto.DOUBLE
        return graph.OLDEST_OPSET if in_standard_ops else 0

    def lower(self, lowering: Lowering, site: SoftmaxSite, choice: Choice) -> None:
        if site.consumers.rankings.keys() - lowering.taken:
            ranked = [s for s in lowering.sites if isinstance(s, SoftmaxSite) and s.consumers.rankings]
            rank_by_scores(lowering, ranked)
            lowering.taken.update(*(s.consumers.rankings for s in ranked))
        if not (choice.backend == "graph" and graph.lower_with_product(lowering, site, choice.method)):
            self._lower_alone(lowering, site, choice)
        self._account_for(lowering, site, choice)

    def _lower_alone(self, lowering: Lowering, site: SoftmaxSite, choice: Choice) -> None:
        f, editor = lowering.fragment(site), lowering.editor
        if choice.backend == "graph":
            y = graph.lower(lowering, f, site, choice.method)
        else:
            y = custom_op.lower(f, to_float32(f, site.source, site.element_type), site, choice.method)
        lowering.replace(site, f, {site.output: from_float32(f, y, site.result_type)})
        if guard := nan_guard(site.scope, site.output, lowering.facts):
            editor.replace(site.scope, guard, lowering.fragment(site).finish({guard.output[0]: site.output}))
        # Inference cannot see through what we built, and optimizers downstream want the shape.
        editor.declare(site.scope, value_info(site.output, Fact(site.result_type, site.dims)))

    def _account_for(self, lowering: Lowering, site: SoftmaxSite, choice: Choice) -> None:
        method, tables = choice.method, lowering.tables
        for table in method.tables:
            tables.in_hardware[table.name, table.entries.size] = table.entries.size * method.entry_bytes
        if choice.backend != "graph":
            tables.stored[str(method)] = method.table_bytes
        for caution in advice.cautions(site, method, lowering.carry):
            lowering.notice(caution)

    def method(self, site: SoftmaxSite, choice: Choice) -> str:
        return str(choice.method)

    def look_alikes(self, scopes: Scopes, sites: Sequence[SoftmaxSite]) -> list[str]:
        taken = {(site.scope, name) for site in sites for name in (*site.node.input, site.output)}
        return [
            node_name(node)
            for scope in scopes
            for node in scope.nodes
            if look_alikes.resembles_softmax(scope, node)
            and not any((scope, name) in taken for name in node.output)
        ]

    def taps(self, f: Fragment, site: SoftmaxSite, facts: Facts) -> list[Tap]:
        """Only the scores, so that NumPy can try any method on them."""
        if site.gain == 1:
            return [Tap(site.source, site.axis)]
        return [Tap(f.op("Mul", site.source, f.constant(1 / site.gain, TensorProto.FLOAT)), site.axis)]

    def meter(self, site: SoftmaxSite, choice: Choice) -> Meter:
        return RowMeter(site, choice)

    def diagnose(self, errors: list[SiteError], choice: Choice) -> Diagnosis:
        return advice.diagnose(errors)

    def ladder(self, backend: str) -> list[Choice]:
        return [Choice(make_method(name, bits), backend) for name, bits in _LADDER]
