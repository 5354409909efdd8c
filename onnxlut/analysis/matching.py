"""Finding things in a graph: patterns of nodes, and walks through what ops pass on.

A pattern reads as the formula does. This one is `x * sigmoid(x)`, in either order:

    op("Mul", "x", op("Sigmoid", "x"))

A string names a value, and must be the same value wherever it stands; `ANY` is any value. A number is a
constant with one element.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.model.flow import Flow, data_inputs, data_outputs, flow
from onnxlut.model.protos import is_op
from onnxlut.model.scope import Scope

ANY = ""
MOST_NODES = 64
_COMMUTATIVE = ("Add", "Mul", "Max", "Min", "Sum", "And", "Or", "Equal")


@dataclass(frozen=True)
class Near:
    """A constant within this share of `value`, as exporters round it."""

    value: float
    tolerance: float = 1e-3


@dataclass(frozen=True)
class Either:
    options: tuple["Pattern", ...]


@dataclass(frozen=True)
class Node:
    op_types: tuple[str, ...]
    inputs: tuple["Pattern", ...]
    name: str
    behind: Flow
    domain: str


Pattern = Node | Either | Near | str | float


def op(op_types: str, *inputs: Pattern, name: str = "", behind: Flow = Flow.NONE, domain: str = "") -> Node:
    """The first output of one of `op_types`, split by spaces, whose first inputs match `inputs`.

    `name` keeps the node in the match. Ops of the kinds in `behind` may stand after it.
    """
    return Node(tuple(op_types.split()), inputs, name, behind, domain)


def either(*options: Pattern) -> Either:
    return Either(options)


@dataclass(frozen=True)
class Match:
    """`values` and `nodes` hold what the pattern named, and `covered` every node that it took."""

    values: dict[str, str] = field(default_factory=dict)
    nodes: dict[str, NodeProto] = field(default_factory=dict)
    covered: tuple[NodeProto, ...] = ()


def match(pattern: Pattern, scope: Scope, value: str, facts: Facts) -> Match | None:
    return next(all_matches(pattern, scope, value, facts), None)


def all_matches(
    pattern: Pattern, scope: Scope, value: str, facts: Facts, so_far: Match | None = None
) -> Iterator[Match]:
    """Each way in which `pattern` gives `value`."""
    found = so_far or Match()
    if isinstance(pattern, Either):
        for option in pattern.options:
            yield from all_matches(option, scope, value, facts, found)
    elif isinstance(pattern, str):
        if pattern == ANY:
            yield found
        elif found.values.get(pattern, value) == value:
            yield replace(found, values=found.values | {pattern: value})
    elif isinstance(pattern, Node):
        yield from _node_matches(pattern, scope, value, facts, found)
    else:
        wanted = pattern if isinstance(pattern, Near) else Near(pattern, 0)
        number = scalar(scope, value, facts)
        if number is not None and math.isclose(number, wanted.value, rel_tol=wanted.tolerance):
            yield found


def _node_matches(pattern: Node, scope: Scope, value: str, facts: Facts, found: Match) -> Iterator[Match]:
    value, skipped = source(scope, value, pattern.behind)
    node = producer(scope, value)
    if node is None or not is_op(node, *pattern.op_types, domain=pattern.domain) or node.output[0] != value:
        return
    if len(node.input) < len(pattern.inputs) or (
        pattern.name and found.nodes.get(pattern.name, node) != node
    ):
        return
    nodes = found.nodes | ({pattern.name: node} if pattern.name else {})
    found = Match(found.values, nodes, (*found.covered, *skipped, node))
    orders = [list(node.input)]
    if node.op_type in _COMMUTATIVE and pattern.inputs:
        orders = [orders[0], orders[0][::-1]] if len(node.input) == 2 else []
    for names in orders:
        yield from _inputs_match(list(zip(pattern.inputs, names, strict=False)), scope, facts, found)


def _inputs_match(
    pairs: Sequence[tuple[Pattern, str]], scope: Scope, facts: Facts, found: Match
) -> Iterator[Match]:
    if not pairs:
        yield found
        return
    for partial in all_matches(pairs[0][0], scope, pairs[0][1], facts, found):
        yield from _inputs_match(pairs[1:], scope, facts, partial)


def scalar(scope: Scope, value: str, facts: Facts) -> float | None:
    """The number in a constant of one element, if its rank is too low to widen what it meets."""
    fact = facts(scope, value)
    return fact.scalar if fact.rank in (0, 1) else None


def producer(scope: Scope, value: str) -> NodeProto | None:
    """The node that makes `value`, in this scope or one around it."""
    home = scope.home(value)
    return home.producers.get(value) if home else None


def source(scope: Scope, value: str, through: Flow) -> tuple[str, list[NodeProto]]:
    """Follow first inputs back through these ops. Gives where that ends, and the nodes from the last on."""
    chain: list[NodeProto] = []
    while len(chain) < MOST_NODES and (node := producer(scope, value)) and flow(node) & through:
        if value not in data_outputs(node) or not data_inputs(node):
            break
        chain.append(node)
        value = data_inputs(node)[0]
    return value, chain


def upstream(scope: Scope, value: str, through: Flow, most: int = MOST_NODES) -> Iterator[list[NodeProto]]:
    """The path back to each node that `value` comes from through these ops, the nearest first."""
    queue: deque[tuple[str, list[NodeProto]]] = deque([(value, [])])
    seen = {value}
    while queue and most:
        value, path = queue.popleft()
        if node := producer(scope, value):
            most -= 1
            yield [*path, node]
            sources = [name for name in data_inputs(node) if name not in seen] if flow(node) & through else []
            seen.update(sources)
            queue.extend((name, [*path, node]) for name in sources)


def nearest(scope: Scope, value: str, op_type: str, through: Flow, depth: int = 4) -> NodeProto | None:
    """The nearest such op that `value` comes from through these ops, at most `depth` nodes back."""
    paths = (path for path in upstream(scope, value, through) if len(path) <= depth)
    return next((path[-1] for path in paths if is_op(path[-1], op_type) and path[-1].input), None)
