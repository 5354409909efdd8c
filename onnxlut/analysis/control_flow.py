"""The facts about what comes out of an If, a Loop or a Scan."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from onnx import NodeProto, TensorProto

from onnxlut.analysis.fact import Fact, any_sizes, common
from onnxlut.model.protos import attribute, is_op
from onnxlut.model.scope import Scope

Analyse = Callable[[Scope, Sequence[Fact]], list[Fact]]


def taken_branch(node: NodeProto, inputs: Sequence[Fact]) -> str | None:
    """The attribute that holds the branch which an If always takes."""
    condition = inputs[0].scalar if is_op(node, "If") and inputs else None
    return None if condition is None else "then_branch" if condition else "else_branch"


def outputs(node: NodeProto, bodies: Sequence[Scope], inputs: Sequence[Fact], analyse: Analyse) -> list[Fact]:
    if is_op(node, "Loop"):
        counters = [Fact(TensorProto.INT64), Fact(TensorProto.BOOL)]
        return _iterated(bodies[0], inputs[2:], lambda states: analyse(bodies[0], [*counters, *states])[1:])
    axes = [*attribute(node, "scan_input_axes", []), *attribute(node, "scan_output_axes", [])]
    if is_op(node, "Scan") and bodies[0].opset > 8 and not any(axes):
        count = len(inputs) - attribute(node, "num_scan_inputs", 0)
        slices = [Fact(fact.element_type, fact.dims and fact.dims[1:]) for fact in inputs[count:]]
        return _iterated(bodies[0], inputs[:count], lambda states: analyse(bodies[0], [*states, *slices]))
    results = {body.key[-1]: analyse(body, []) for body in bodies}
    taken = taken_branch(node, inputs)
    options = [results[taken]] if taken in results else results.values() if is_op(node, "If") else []
    return [common(facts) for facts in zip(*options, strict=False)]


def _iterated(body: Scope, initial: Sequence[Fact], turn: Callable[[list[Fact]], list[Fact]]) -> list[Fact]:
    """A state keeps the sizes that a turn gives back. Nested loops keep none, so that each is walked once."""
    nested = any(not is_op(scope.owner, "If") for scope in body.walk() if scope is not body and scope.owner)
    states = [
        Fact(fact.element_type, None if nested else fact.dims, container=any_sizes(fact.container))
        for fact in initial
    ]
    while True:
        results = turn(states)
        widened = [
            replace(state, dims=common([state, result]).dims)
            for state, result in zip(states, [*results, *[Fact()] * len(states)], strict=False)
        ]
        if widened == states:
            break
        states = widened
    return [*states, *map(_stacked, results[len(states) :])]


def _stacked(y: Fact) -> Fact:
    """A symbol from inside the body means nothing outside it."""
    return Fact(y.element_type, None if y.rank is None else (None, *map(y.size, range(y.rank))))
