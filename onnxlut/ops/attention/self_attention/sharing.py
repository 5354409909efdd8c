"""Exporters work out the same mask and the same rotary tables again in every layer. Once is enough."""

from collections.abc import Hashable

from onnxlut.analysis.evaluation import Operation, is_foldable
from onnxlut.analysis.facts import Facts
from onnxlut.model.scope import Scope

_DEEPEST = 12


class Sharing:
    def __init__(self, scope: Scope, facts: Facts) -> None:
        self._scope, self._facts = scope, facts
        self.order = {id(node): place for place, node in enumerate(scope.nodes)}
        self._firsts: dict[Hashable, str] = {}
        self._numbers: dict[Hashable, int] = {}
        self._known: dict[str, int] = {}

    def first(self, name: str) -> str:
        """The first value that was asked about and always equals this one, unless that is made later."""
        found = self._firsts.setdefault(self._number(name, _DEEPEST), name)
        return found if self._place(found) <= self._place(name) else name

    def same(self, name: str) -> int:
        """A number that only equal values share."""
        return self._number(name, _DEEPEST)

    def _place(self, name: str) -> int:
        return self.order.get(id(self._scope.producers.get(name)), -1)

    def _number(self, name: str, depth: int) -> int:
        if name not in self._known:
            fact, node = self._facts(self._scope, name), self._scope.producers.get(name)
            recipe: Hashable = name
            if fact.entries is not None and None not in fact.entries:
                recipe = fact.element_type, fact.dims, repr(fact.entries)
            elif node and depth and is_foldable(node):
                inputs = tuple(self._number(x, depth - 1) for x in node.input)
                recipe = Operation.of(self._scope, node), inputs, list(node.output).index(name)
            self._known[name] = self._numbers.setdefault(recipe, len(self._numbers))
        return self._known[name]
