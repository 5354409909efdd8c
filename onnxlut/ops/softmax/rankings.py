"""Taking rankings from the scores, since softmax keeps their order and the tables do not.

A value's *twin* is what the same ops make of the scores. Any other value is its own twin, so a function or
an If can pass twins for some of its calls or branches and stay right for the others.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

from onnx import FunctionProto, GraphProto, NodeProto, TensorProto, ValueInfoProto, helper

from onnxlut.model.flow import data_inputs
from onnxlut.model.marks import Mark, write_marks
from onnxlut.model.protos import attribute, function_id, input_names, optional, output_names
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
    for scope, call, nodes in twins.before_calls.values():
        lowering.editor.replace(scope, call, [*nodes, call])


class _Twins:
    """A twin's nodes go just before what needs it, where all that they read is in sight."""

    def __init__(self, lowering: Lowering, sites: Sequence[SoftmaxSite]) -> None:
        self._editor, self._facts, self._kind = lowering.editor, lowering.facts, lowering.kind
        self._sites = {(site.scope, site.output): site for site in sites}
        self._ordered = {value for site in sites for value in site.consumers.ordered}
        self._inputs: dict[tuple[Scope, str], str] = {}
        self._outputs: dict[tuple[Scope, int], int] = {}
        self.site = sites[0]
        self.before_calls: dict[int, tuple[Scope, NodeProto, list[NodeProto]]] = {}

    def redirect(self, scope: Scope, node: NodeProto) -> None:
        nodes: list[NodeProto] = []
        ranking = _copy(node)
        ranking.input[0] = self._twin(scope, node.input[0], nodes)
        values, indices = optional(node.output, 2)
        if node.op_type != "TopK" or not (values in scope.consumers or values in scope.outputs):
            self._editor.replace(scope, node, [*nodes, ranking])
            return
        ranking.output[:] = [self._name("scores"), indices or self._name("indices")]
        bound = not any(entry.ref_attr_name for entry in node.attribute)
        if bound and scope.opset >= _GATHER_ELEMENTS_OPSET:
            axis = attribute(node, "axis", -1)
            picked = helper.make_node(
                "GatherElements", [node.input[0], ranking.output[1]], [values], axis=axis
            )
        else:  # The tables never reverse an order, so their sorted values line up with the sorted scores.
            kept = [entry for entry in node.attribute if entry.name != "sorted"]
            picked = NodeProto(
                op_type="TopK", input=node.input, output=[values, self._name("ties")], attribute=kept
            )
            ranking.ClearField("attribute")
            ranking.attribute.extend(kept)
        self._editor.replace(scope, node, [*nodes, ranking, self._marked(picked)])

    def _twin(self, scope: Scope, name: str, nodes: list[NodeProto]) -> str:
        """Adds to `nodes` what it takes to make the twin."""
        made: dict[tuple[Scope | None, str], str] = {}
        pending = [(scope.home(name), name)]
        while pending:
            home, value = key = pending[-1]
            sources = self._sources(home, value) if home and key in self._ordered else {}
            if missing := [source for source in sources.values() if source not in made]:
                pending += missing
            elif pending.pop() not in made:
                twins = {operand: made[source] for operand, source in sources.items()}
                made[key] = self._make(home, value, twins, nodes) if home and key in self._ordered else value
        return made[scope.home(name), name]

    def _sources(self, home: Scope, value: str) -> dict[str, tuple[Scope | None, str]]:
        node = home.producers.get(value)
        plain = node and (home, value) not in self._sites and not self._bodies(home, node)
        return {name: (home.home(name), name) for name in data_inputs(node)} if node and plain else {}

    def _bodies(self, scope: Scope, node: NodeProto) -> list[Scope]:
        function = self._facts.scopes.functions.get(function_id(node))
        return [function] if function else [child for child in scope.children if child.owner is node]

    def _make(self, home: Scope, value: str, twins: dict[str, str], nodes: list[NodeProto]) -> str:
        if site := self._sites.get((home, value)):
            if site.result_type == site.element_type:
                return site.source
            return self._add(
                nodes, helper.make_node("Cast", [site.source], [value], to=site.result_type), value
            )
        node = home.producers.get(value)
        if node is None:
            return self._argument(home, value)
        if bodies := self._bodies(home, node):
            return self._result(node, bodies, value)
        again = _copy(node)
        again.input[:] = [twins.get(name, name) for name in node.input]
        if node.op_type == "Where":  # Its fill was under every probability, and must be under every score.
            position = 1 if twins[node.input[1]] == node.input[1] else 2
            element_type = self._facts.float_type(home, value) or TensorProto.FLOAT
            lowest = helper.make_tensor("", element_type, [], [-math.inf])
            again.input[position] = self._add(
                nodes, helper.make_node("Constant", [], ["-"], value=lowest), "-"
            )
        return self._add(nodes, again, value)

    def _argument(self, function: Scope, name: str) -> str:
        """One more input for a function, and for each call of it."""
        assert isinstance(function.body, FunctionProto)
        if (function, name) not in self._inputs:
            position, count = input_names(function.body).index(name), len(function.body.input)
            self._inputs[function, name] = self._name("scores")
            function.body.input.append(self._inputs[function, name])
            calls = self._facts.calls[function_id(function.body)]
            for _, call in calls:
                call.input[:] = optional(call.input, count + 1)
            for scope, call in calls:
                nodes = self.before_calls.setdefault(id(call), (scope, call, []))[2]
                call.input[count] = self._twin(scope, call.input[position], nodes)
        return self._inputs[function, name]

    def _result(self, node: NodeProto, bodies: list[Scope], value: str) -> str:
        """One more output for a function and each call of it, or for an If and its branches."""
        key = bodies[0], list(node.output).index(value)
        if key not in self._outputs:
            count = self._outputs[key] = len(bodies[0].body.output)
            for owner in [call for _, call in self._facts.calls.get(function_id(node), [])] or [node]:
                owner.output[:] = [*optional(owner.output, count), self._name("scores")]
            for scope in bodies:
                self._add_output(scope, key[1])
        return str(node.output[self._outputs[key]])

    def _add_output(self, scope: Scope, position: int) -> None:
        nodes: list[NodeProto] = []
        body, name = scope.body, self._name("scores")
        if isinstance(body, GraphProto):
            body.output.append(ValueInfoProto(name=name, type=body.output[position].type))
        else:
            body.output.append(name)
        twin = self._twin(scope, output_names(body)[position], nodes)
        self._editor.append(scope, [*nodes, self._marked(helper.make_node("Identity", [twin], [name]))])

    def _add(self, nodes: list[NodeProto], node: NodeProto, output: str) -> str:
        """Add `node` under new names. Returns that of `output`."""
        names = defaultdict(lambda: self._name(node.op_type), {"": ""})
        node.output[:], node.name = [names[name] for name in node.output], ""
        nodes.append(self._marked(node))
        return names[output]

    def _marked(self, node: NodeProto) -> NodeProto:
        node.ClearField("metadata_props")
        write_marks([node], Mark(self._kind, self.site.name))
        return node

    def _name(self, hint: str) -> str:
        return self._editor.unique(f"{self.site.name}{INFIX}/ranked/{hint}")


def _copy(node: NodeProto) -> NodeProto:
    copy = NodeProto()
    copy.CopyFrom(node)
    return copy
