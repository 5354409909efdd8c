"""Taking rankings from the scores, since softmax keeps their order and the tables do not.

A value's *twin* is what the same ops make of the scores. Any other value is its own twin, so a function or
an If can pass twins for some of its calls or branches and stay right for the others.
"""

import math
from collections.abc import Sequence

from onnx import FunctionProto, GraphProto, NodeProto, TensorProto, ValueInfoProto

from onnxlut.model.flow import data_inputs
from onnxlut.model.fragment import Fragment
from onnxlut.model.marks import Mark, write_marks
from onnxlut.model.protos import (
    attribute,
    function_id,
    input_names,
    is_unbound,
    optional,
    output_names,
    with_inputs,
)
from onnxlut.model.scope import Scope
from onnxlut.ops.lowering import Lowering
from onnxlut.ops.site import INFIX
from onnxlut.ops.softmax.site import SoftmaxSite

_GATHER_ELEMENTS_OPSET = 11


def rank_by_scores(lowering: Lowering, sites: Sequence[SoftmaxSite]) -> None:
    """For all sites at once, because several may meet in one ranking."""
    twins = _Twins(lowering, sites)
    rankings = {key: (site, *found) for site in sites for key, found in site.consumers.rankings.items()}
    for site, scope, node in rankings.values():
        twins.site = site
        twins.redirect(scope, node)
    for scope, call, f in twins.before_calls.values():
        lowering.editor.replace(scope, call, [*twins.marked(f.nodes_for(*call.input)), call])


class _Twins:
    """A twin's nodes go just before what needs it, where all that they read is in sight."""

    def __init__(self, lowering: Lowering, sites: Sequence[SoftmaxSite]) -> None:
        self._editor, self._facts, self._kind = lowering.editor, lowering.facts, lowering.kind
        self._sites = {(site.scope, site.output): site for site in sites}
        self._ordered = {value for site in sites for value in site.consumers.ordered}
        self._inputs: dict[tuple[Scope, str], str] = {}
        self._outputs: dict[tuple[Scope, int], int] = {}
        self.site = sites[0]
        self.before_calls: dict[int, tuple[Scope, NodeProto, Fragment]] = {}

    def redirect(self, scope: Scope, node: NodeProto) -> None:
        f, (values, indices) = self._fragment(scope), optional(node.output, 2)
        twin = self._twin(scope, node.input[0], f)
        ranking = with_inputs(node, [twin, *node.input[1:]])
        before = self.marked(f.nodes_for(twin))
        if node.op_type != "TopK" or not (values in scope.consumers or values in scope.outputs):
            self._editor.replace(scope, node, [*before, ranking])
            return
        ranking.output[:], f = [self._name("scores"), indices or self._name("indices")], self._fragment(scope)
        if not is_unbound(node) and scope.opset >= _GATHER_ELEMENTS_OPSET:
            picked = f.op(
                "GatherElements", node.input[0], ranking.output[1], axis=attribute(node, "axis", -1)
            )
        else:  # The tables never reverse an order, so their sorted values line up with the sorted scores.
            ranking.ClearField("attribute")
            ranking.attribute.extend(entry for entry in node.attribute if entry.name != "sorted")
            picked = f.copy(ranking, node.input)[0]
        self._editor.replace(scope, node, [*before, ranking, *self.marked(f.finish({values: picked}))])

    def _twin(self, scope: Scope, name: str, f: Fragment) -> str:
        made: dict[tuple[Scope | None, str], str] = {}
        pending = [(scope.home(name), name)]
        while pending:
            home, value = key = pending[-1]
            sources = self._sources(home, value) if home and key in self._ordered else {}
            if missing := [source for source in sources.values() if source not in made]:
                pending += missing
            elif pending.pop() not in made:
                twins = {operand: made[source] for operand, source in sources.items()}
                made[key] = self._make(home, value, twins, f) if home and key in self._ordered else value
        return made[scope.home(name), name]

    def _sources(self, home: Scope, value: str) -> dict[str, tuple[Scope | None, str]]:
        node = home.producers.get(value)
        plain = node and (home, value) not in self._sites and not self._bodies(home, node)
        return {name: (home.home(name), name) for name in data_inputs(node)} if node and plain else {}

    def _bodies(self, scope: Scope, node: NodeProto) -> list[Scope]:
        function = self._facts.scopes.functions.get(function_id(node))
        return [function] if function else scope.bodies_of(node)

    def _make(self, home: Scope, value: str, twins: dict[str, str], f: Fragment) -> str:
        if site := self._sites.get((home, value)):
            if site.result_type == site.element_type:
                return site.source
            return f.cast(site.source, site.result_type or TensorProto.FLOAT)
        node = home.producers.get(value)
        if node is None:
            return self._argument(home, value)
        if bodies := self._bodies(home, node):
            return self._result(node, bodies, value)
        inputs = [twins.get(name, name) for name in node.input]
        if node.op_type == "Where":  # Its fill was under every probability, and must be under every score.
            element_type = self._facts.float_type(home, value) or TensorProto.FLOAT
            inputs[1 if inputs[1] == node.input[1] else 2] = f.constant(-math.inf, element_type)
        return f.copy(node, inputs)[list(node.output).index(value)]

    def _argument(self, function: Scope, name: str) -> str:
        """One more input for a function, and for each call of it."""
        assert isinstance(function.body, FunctionProto)
        if (function, name) not in self._inputs:
            position, count = input_names(function.body).index(name), len(function.body.input)
            self._inputs[function, name] = self._name("scores")
            function.body.input.append(self._inputs[function, name])
            calls = self._facts.scopes.calls[function_id(function.body)]
            for _, call in calls:
                call.input[:] = optional(call.input, count + 1)
            for scope, call in calls:
                f = self.before_calls.setdefault(id(call), (scope, call, self._fragment(scope)))[2]
                call.input[count] = self._twin(scope, call.input[position], f)
        return self._inputs[function, name]

    def _result(self, node: NodeProto, bodies: list[Scope], value: str) -> str:
        """One more output for a function and each call of it, or for an If and its branches."""
        key = bodies[0], list(node.output).index(value)
        if key not in self._outputs:
            count = self._outputs[key] = len(bodies[0].body.output)
            for owner in [call for _, call in self._facts.scopes.calls.get(function_id(node), [])] or [node]:
                owner.output[:] = [*optional(owner.output, count), self._name("scores")]
            for scope in bodies:
                self._add_output(scope, key[1])
        return str(node.output[self._outputs[key]])

    def _add_output(self, scope: Scope, position: int) -> None:
        body, name, f = scope.body, self._name("scores"), self._fragment(scope)
        if isinstance(body, GraphProto):
            body.output.append(ValueInfoProto(name=name, type=body.output[position].type))
        else:
            body.output.append(name)
        twin = self._twin(scope, output_names(body)[position], f)
        self._editor.append(scope, self.marked(f.finish({name: twin})))

    def marked(self, nodes: list[NodeProto]) -> list[NodeProto]:
        write_marks(nodes, Mark(self._kind, self.site.name))
        return nodes

    def _fragment(self, scope: Scope) -> Fragment:
        return Fragment(self._editor, scope, f"{self.site.name}{INFIX}/ranked")

    def _name(self, hint: str) -> str:
        return self._editor.unique(f"{self.site.name}{INFIX}/ranked/{hint}")
