"""Finding the sites of a model as it is now."""

from collections import Counter

from onnx import ModelProto

from onnxlut.model.facts import Facts
from onnxlut.model.protos import function_id
from onnxlut.model.scope import Scopes, node_name
from onnxlut.ops import ops_of
from onnxlut.ops.site import Site


class Survey:
    """It goes stale when edits are committed."""

    def __init__(self, model: ModelProto) -> None:
        self.scopes = Scopes(model)
        self.facts = Facts(self.scopes)
        self._sites: dict[str, list[Site]] = {}

    def sites(self, kind: str) -> list[Site]:
        """The sites of one kind, in the graph's order, each with a name of its own."""
        if kind not in self._sites:
            self._sites[kind] = _named(self._find(kind))
        return self._sites[kind]

    def look_alikes(self, kind: str) -> list[str]:
        return [name for op in ops_of(kind) for name in op.look_alikes(self.scopes, self.sites(kind))]

    def _find(self, kind: str) -> list[Site]:
        ops, functions = ops_of(kind), self.scopes.functions
        nodes = [(scope, n) for scope in self.scopes for n in scope.nodes if function_id(n) not in functions]
        if not any(op.suggests(node) for _, node in nodes for op in ops):
            return []
        patterns = [pattern for op in ops for pattern in op.patterns]
        found = ((pattern(scope, node, self.facts) for pattern in patterns) for scope, node in nodes)
        return [site for sites in found if (site := next(filter(None, sites), None))]


def _named(sites: list[Site]) -> list[Site]:
    names: Counter[str] = Counter()
    for site in sites:
        base = site.name = node_name(site.node)
        while names[site.name]:
            names[base] += 1
            site.name = f"{base}#{names[base]}"
        names[site.name] += 1
    return sites
