"""Finding the sites of a model as it is now."""

from collections import Counter

from onnxlut.analysis.facts import Facts
from onnxlut.model.files.weights import Model
from onnxlut.model.scope import Scopes, node_name
from onnxlut.ops import ops_of
from onnxlut.ops.op import find_sites
from onnxlut.ops.site import Site


class Survey:
    """It goes stale when edits are committed."""

    def __init__(self, model: Model, measure: bool = False) -> None:
        self.scopes = Scopes(model.proto)
        self.facts = Facts(self.scopes, model, measure)
        self._sites: dict[str, list[Site]] = {}

    def sites(self, kind: str) -> list[Site]:
        """The sites of one kind, in the graph's order, each with a name of its own."""
        if kind not in self._sites:
            self._sites[kind] = _named(find_sites(ops_of(kind), self.facts))
        return self._sites[kind]

    def look_alikes(self, kind: str) -> list[str]:
        return [name for op in ops_of(kind) for name in op.look_alikes(self.scopes, self.sites(kind))]


def _named(sites: list[Site]) -> list[Site]:
    names: Counter[str] = Counter()
    for site in sites:
        base = site.name = node_name(site.node)
        while names[site.name]:
            names[base] += 1
            site.name = f"{base}#{names[base]}"
        names[site.name] += 1
    return sites
