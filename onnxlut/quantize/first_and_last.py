"""A transformer's small first and last layers, which are cheap to leave float and costly not to.

Between two layer norms, values are in a narrow range and errors are averaged away. An output head
has no norm after it, and a layer that reads a convolution's features has none before it.
"""

from onnxlut.analysis.facts import Facts
from onnxlut.model.scope import Scope
from onnxlut.ops.norm import Norm
from onnxlut.quantize.candidates import Candidate

_LARGEST_SHARE = 0.01


def norm_nodes(facts: Facts) -> set[int]:
    """The ids of the nodes that give the results of layer and RMS norms."""
    return {id(site.node) for site in Norm().sites(facts) if site.spans_rows}


def first_and_last_layers(candidates: list[Candidate], norms: set[int]) -> set[Candidate]:
    sizes = {weight.key: weight.elements for c in candidates for weight in c.weights.values()}
    limit = _LARGEST_SHARE * sum(sizes.values())
    exposed = {node for scope in {c.scope for c in candidates} for node in _exposed_nodes(scope, norms)}
    return {c for c in candidates if c.projection and id(c.node) in exposed and c.weight.elements <= limit}


def before_a_norm(scope: Scope, norms: set[int]) -> set[int]:
    """The ids of the norms, and of the nodes that lead to one."""
    found: set[int] = set()
    reaches_norm: set[str] = set()
    for node in reversed(scope.nodes):
        if id(node) in norms or not reaches_norm.isdisjoint(node.output):
            reaches_norm.update(filter(None, node.input))
            found.add(id(node))
    return found


def _exposed_nodes(scope: Scope, norms: set[int]) -> set[int]:
    """The ids of nodes with no norm after them, or with none since a Conv."""
    if norms.isdisjoint(map(id, scope.nodes)):
        return set()
    exposed = set(map(id, scope.nodes)) - before_a_norm(scope, norms)
    from_conv: set[str] = set()
    from_norm: set[str] = set()
    for node in scope.nodes:
        if id(node) in norms or not from_norm.isdisjoint(node.input):
            from_norm.update(filter(None, node.output))
        elif node.op_type == "Conv" or not from_conv.isdisjoint(node.input):
            from_conv.update(filter(None, node.output))
            exposed.add(id(node))
    return exposed
