"""Exporters flatten a tensor for a Gemm and then restore its shape. The ops take any rank, so both can go."""

from onnxlut.model.facts import Facts
from onnxlut.model.flow import Flow
from onnxlut.model.matching import ANY, match, op, source
from onnxlut.model.protos import attribute
from onnxlut.model.scope import Scope

# A number, an axis of a tensor, or None if it is not known.
Size = int | tuple[str, int] | None


def restores(scope: Scope, target: str, x: str, width: int, facts: Facts) -> bool:
    """Whether the shape `target` is that of `x`, with `width` for its last axis."""
    fact, sizes = facts(scope, x), _sizes(scope, target, facts)
    if not fact.rank or len(sizes) != fact.rank or sizes[-1] != width:
        return False
    return all(
        size == (x, axis) or (size and size == fact.size(axis)) for axis, size in enumerate(sizes[:-1])
    )


def _sizes(scope: Scope, shape: str, facts: Facts) -> list[Size]:
    concat = scope.producer(shape, "Concat")
    return [size for part in (concat.input if concat else [shape]) for size in _part(scope, part, facts)]


def _part(scope: Scope, part: str, facts: Facts) -> list[Size]:
    if (numbers := facts(scope, part).ints) is not None:
        return list(numbers)
    value, _ = source(scope, part, Flow.RESHAPE)
    picked = match(op("Gather", "shape", "index"), scope, value, facts)
    whole = match(op("Shape", ANY, name="node"), scope, picked.values["shape"] if picked else value, facts)
    node = whole.nodes["node"] if whole else None
    rank = facts(scope, node.input[0]).rank if node else None
    if node is None or rank is None:
        return [None]
    axes = range(rank)[attribute(node, "start", 0) : attribute(node, "end")]
    indices = facts(scope, picked.values["index"]).ints if picked else range(len(axes))
    if indices is None or not all(-len(axes) <= index < len(axes) for index in indices):
        return [None]
    return [(node.input[0], axes[index]) for index in indices]
