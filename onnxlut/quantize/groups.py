"""Grouping the candidates that share a weight or an input."""

from collections.abc import Callable, Hashable, Iterable, Sequence

from onnxlut.quantize.candidates import Candidate


def connected(
    candidates: Sequence[Candidate], shared: Callable[[Candidate], Iterable[Hashable]]
) -> list[list[Candidate]]:
    """Two are in one group if `shared` gives something for both. The order within a group is kept."""
    leaders: dict[object, object] = {}

    def leader(item: object) -> object:
        while leaders.setdefault(item, item) != item:
            leaders[item] = leaders[leaders[item]]
            item = leaders[item]
        return item

    for c in candidates:
        for item in shared(c):
            leaders[leader(item)] = leader(c)
    groups: dict[object, list[Candidate]] = {}
    for c in candidates:
        groups.setdefault(leader(c), []).append(c)
    return list(groups.values())
