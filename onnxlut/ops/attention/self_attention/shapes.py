"""Shapes of the values that the op makes needless, or makes too late, told from what it reads."""

from collections.abc import Iterator
from itertools import groupby

from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.analysis.sizes import Dims
from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import attribute, is_op
from onnxlut.model.scope import Scope
from onnxlut.ops.attention.block import Block
from onnxlut.ops.attention.self_attention.cache import IN_ORDER, followers
from onnxlut.ops.attention.self_attention.channels import Value
from onnxlut.ops.attention.self_attention.layer import Layer
from onnxlut.ops.site import Obstacle

# A number, or the sum of some tensors' sizes along an axis each.
Recipe = int | tuple[tuple[str, int], ...]


def recipes(layer: Layer, block: Block, facts: Facts) -> Iterator[tuple[NodeProto, list[Recipe]]]:
    """For each Shape node, how to get its entries from tensors that its input came from."""
    for heads in (layer.q, layer.k, layer.v):
        for value in heads.passed:
            yield from _of_tokens(block.scope, value, facts(block.scope, value.name).dims or (), heads.source)
    perm = block.y_perm or IN_ORDER
    result = Value(block.last.output[0], perm.index(0), perm.index(2))
    dims = tuple((None, layer.q.count, None, layer.q.size)[axis] for axis in perm)
    yield from _of_tokens(block.scope, result, dims, layer.q.source)
    pasts = [cache.past for cache in layer.caches] or ["", ""]
    for value, heads, past in zip(layer.attended, (layer.k, layer.v), pasts, strict=True):
        yield from _of_copies(block, facts, value, heads.source, past)


def _of_tokens(
    scope: Scope, value: Value, dims: Dims, source: Value
) -> Iterator[tuple[NodeProto, list[Recipe]]]:
    sizes: list[Recipe] = [size if isinstance(size, int) else 0 for size in dims]
    for axis, theirs in zip(value.axes, source.axes, strict=True):
        sizes[axis] = ((source.name, theirs),)
    return ((node, sizes) for node in scope.consumers.get(value.name, []) if is_op(node, "Shape"))


def _of_copies(
    block: Block, facts: Facts, value: Value, source: Value, past: str
) -> Iterator[tuple[NodeProto, list[Recipe]]]:
    """For the keys or values on their way to the product, where shared heads are repeated."""
    dims, tokens = facts(block.scope, value.name).dims or (), (source.name, source.token)
    known: dict[object, Recipe] = {
        dims[value.batch]: ((source.name, source.batch),),
        dims[value.token]: ((past, 2), tokens) if past else (tokens,),
    }
    for node in (node for node in followers(block, value.name) if is_op(node, "Shape")):
        theirs = facts(block.scope, node.input[0]).dims
        if theirs is not None and all(isinstance(n, int) or (n and n in known) for n in theirs):
            yield node, [n if isinstance(n, int) else known[n] for n in theirs]
        elif past:
            raise Obstacle("something reads a shape that only its cache has")


def told(f: Fragment, node: NodeProto, sizes: list[Recipe]) -> str:
    parts = []
    for _, run in groupby(sizes[attribute(node, "start", 0) : attribute(node, "end")], type):
        entries = list(run)
        numbers = [size for size in entries if isinstance(size, int)]
        parts += [f.ints(*numbers)] if numbers else [_sum(f, e) for e in entries if isinstance(e, tuple)]
    return f.concat(*parts) if len(parts) > 1 else parts[0] if parts else f.ints()


def _sum(f: Fragment, terms: tuple[tuple[str, int], ...]) -> str:
    sizes = [f.slice(f.op("Shape", name), axis, axis + 1) for name, axis in terms]
    return f.op("Add", *sizes) if len(sizes) > 1 else sizes[0]
