"""The keys or values that attention reads, where a Concat appends them to those of earlier tokens."""

from dataclasses import dataclass

from onnx import NodeProto

from onnxlut.model.flow import Flow, flow
from onnxlut.model.protos import attribute, is_op
from onnxlut.model.scope import Scope
from onnxlut.ops.attention.block import Block
from onnxlut.ops.site import Obstacle

IN_ORDER = (0, 1, 2, 3)
_MOST_VALUES = 64


@dataclass(frozen=True)
class Cache:
    """`node` gives the present keys or values, as [batch, heads, tokens, size], from `past` and `fresh`."""

    node: NodeProto
    past: str
    fresh: str

    @property
    def present(self) -> str:
        return str(self.node.output[0])


def find_cache(scope: Scope, name: str, perm: tuple[int, ...]) -> Cache | None:
    concat = scope.producer(name, "Concat")
    if concat is None or attribute(concat, "axis") not in (perm[2], perm[2] - 4):
        return None
    if perm != IN_ORDER or len(concat.input) != 2:
        raise Obstacle("its cache is not a past and the new tokens, as [batch, heads, tokens, size]")
    past = concat.input[0]
    # torch's tracer records the Concat that fills a new cache, with one input.
    while (copy := scope.producer(past, "Concat", "Identity")) and len(copy.input) == 1:
        past = copy.input[0]
    return Cache(concat, past, concat.input[1])


def followers(block: Block, name: str) -> list[NodeProto]:
    """The nodes, besides attention's products, that read a value or its copies."""
    products = {id(block.chain.product.node), id(block.chain.mixing.node)}
    values, found = [name], dict[int, NodeProto]()
    for value in values:
        for node in block.scope.consumers.get(value, []):
            if id(node) not in products and id(node) not in found:
                found[id(node)] = node
                values += filter(None, node.output if _copies(node) else ())
        if len(values) > _MOST_VALUES:
            raise Obstacle("too many nodes read its keys or values")
    return list(found.values())


def consumers(block: Block, cache: Cache) -> list[NodeProto]:
    """The nodes that copy, scale or measure a cache. Any other might need it before the op has run."""
    nodes = followers(block, cache.present)
    if other := next((node for node in nodes if not (_copies(node) or is_op(node, "Shape"))), None):
        raise Obstacle(f"something else, a {other.op_type}, reads its cache")
    return nodes


def _copies(node: NodeProto) -> bool:
    return bool(flow(node) & (Flow.MOVE | Flow.SCALE))
