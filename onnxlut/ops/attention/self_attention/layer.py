"""What `LutSelfAttention` can take in around a block of attention."""

from dataclasses import dataclass, replace

from onnx import NodeProto, TensorProto

from onnxlut.analysis.facts import Facts
from onnxlut.analysis.shapes import reshaped
from onnxlut.analysis.sizes import Dims, Size
from onnxlut.model.protos import is_op
from onnxlut.ops.attention.block import Block
from onnxlut.ops.attention.self_attention.cache import IN_ORDER, Cache, consumers, find_cache
from onnxlut.ops.attention.self_attention.channels import Reader, Value, widens
from onnxlut.ops.attention.self_attention.heads import Heads, Rotation, read_heads
from onnxlut.ops.attention.self_attention.sharing import Sharing
from onnxlut.ops.site import Obstacle

TOKENS_FIRST = (0, 2, 1, 3)
_MOST_HEADS = _LARGEST_HEAD = 65_536


@dataclass
class Layer:
    q: Heads
    k: Heads
    v: Heads
    attended: list[Value]  # The keys and the values that the products read.
    caches: list[Cache]  # Of the keys and the values, or none.
    cache_consumers: list[list[NodeProto]]
    merge: NodeProto | None  # The Reshape that joins the heads of the result.
    reason: str  # Why a rotation stays outside, if one does.


def match_layer(block: Block, facts: Facts, sharing: Sharing, taken: set[int]) -> Layer | None:
    """None if there is no rotation and no cache. Raises an `Obstacle` if the op cannot take them."""
    scope, reader = block.scope, Reader(block.scope, facts, taken)
    operands = (block.q, block.k, block.v)
    if len(block.frames) > 1 or any(x.added or facts(scope, x.name).rank != 4 for x in operands):
        return None
    q_perm, k_perm, v_perm = (x.perm or IN_ORDER for x in operands)
    perms = [q_perm, (*k_perm[:2], k_perm[3], k_perm[2]), v_perm]
    if any(sorted(perm) != list(IN_ORDER) for perm in perms):
        return None
    caches = [cache for i in (1, 2) if (cache := find_cache(scope, operands[i].name, perms[i]))]
    if len(caches) == 1:
        raise Obstacle("only one of its keys and values comes from a cache")
    names = [block.q.name, *([cache.fresh for cache in caches] or [block.k.name, block.v.name])]
    values = [Value(name, perm[0], perm[2]) for name, perm in zip(names, perms, strict=True)]
    found = [reader.read(value) for value in values]
    if not (caches or any(channels and not channels.is_moved for channels in found[:2])):
        return None

    def heads(slot: int, follow: bool) -> Heads | None:
        channels = found[slot] if follow else reader.as_source(values[slot])
        return read_heads(channels, perms[slot], reader.tables) if channels else None

    q, k, v = (heads(slot, follow=True) for slot in range(3))
    reason = _rotation_fault(q, k, sharing, facts, block)
    if reason:
        q, k = heads(0, follow=False), heads(1, follow=False)
        reason = "" if all(channels and channels.is_moved for channels in found[:2]) else reason
    if reason and not caches:
        raise Obstacle(reason)
    v = v if v and not v.rotation else heads(2, follow=False)
    if not (q and k and v):
        raise Obstacle("Q, K and V are not float32, with known numbers of heads and channels")
    attended = [Value(operands[i].name, perms[i][0], perms[i][2]) for i in (1, 2)]
    layer = Layer(q, k, v, attended, caches, [consumers(block, cache) for cache in caches], None, reason)
    _check_sizes(layer, block, facts)
    _check_inputs(layer, block, taken)
    return replace(layer, merge=_merge(layer, block, facts))


def _rotation_fault(q: Heads | None, k: Heads | None, sharing: Sharing, facts: Facts, block: Block) -> str:
    def shared(rotation: Rotation) -> object:
        tables = rotation.cos, rotation.sin
        same = [(sharing.same(t.value.name), t.value.axes, t.columns, t.signs) for t in tables]
        return rotation.pairs, rotation.interleaved, same

    if not (q and k):
        return "its rotary embedding does not pair the first channels of a head by halves or as neighbours"
    if (q.rotation and shared(q.rotation)) != (k.rotation and shared(k.rotation)):
        return "its queries and keys are not rotated alike"
    for table in (q.rotation.cos, q.rotation.sin) if q.rotation else ():
        if not table.is_in_order and facts(block.scope, table.value.name).size(-1) != table.width:
            return "the width of its rotary tables is unknown"
    return ""


def leading(value: Value, block: Block, facts: Facts) -> tuple[Size, Size]:
    dims = facts(block.scope, value.name).dims or ()
    return dims[value.batch], dims[value.token]


def _check_sizes(layer: Layer, block: Block, facts: Facts) -> None:
    q, k, v = layer.q, layer.k, layer.v
    sizes = {leading(heads.source, block, facts) for heads in (q, k, v)}
    if len(sizes) > 1:
        raise Obstacle("Q, K and V are not known to come from the same tokens")
    if not (q.size == k.size == v.size <= _LARGEST_HEAD and k.count == v.count):
        raise Obstacle("Q, K and V have heads of different sizes or numbers")
    if q.count % k.count or q.count > _MOST_HEADS:
        raise Obstacle("its heads do not form equal groups")
    if any(facts(block.scope, cache.past).rank != 4 for cache in layer.caches):
        raise Obstacle("its past is not known to have four axes")
    batch, tokens = sizes.pop()
    scores: Dims = (batch, q.count, tokens, None if layer.caches else tokens)
    for step in (step for step in block.steps if step.tensor):
        if step.kind in ("scale", "divide"):
            raise Obstacle("its scale is not a constant")
        if step.fact.element_type not in (TensorProto.FLOAT, TensorProto.BOOL):
            raise Obstacle("its scores are not float32")
        if step.fact.dims is None or widens(step.fact.dims, scores):
            raise Obstacle("a mask may be larger than its scores")


def _check_inputs(layer: Layer, block: Block, taken: set[int]) -> None:
    """The op makes the cache, so nothing that it reads may come from there."""
    if block.shape_consumers:
        raise Obstacle("something reads the shape of its scores")
    later = {cache.present for cache in layer.caches}
    later |= {n for nodes in layer.cache_consumers for x in nodes if not is_op(x, "Shape") for n in x.output}
    needed = {heads.source.name for heads in (layer.q, layer.k, layer.v)}
    needed |= {cache.past for cache in layer.caches}
    if later & needed or len({cache.present for cache in layer.caches}) < len(layer.caches):
        raise Obstacle("its cache is also something else to it")
    if any(id(node) in taken for nodes in layer.cache_consumers for node in nodes):
        raise Obstacle("it shares its cache with other attention")
    if block.result.element_type != TensorProto.FLOAT:
        raise Obstacle("it is not in float32")


def _merge(layer: Layer, block: Block, facts: Facts) -> NodeProto | None:
    scope, result = block.scope, block.last.output[0]
    others = [node for node in scope.consumers.get(result, []) if not is_op(node, "Shape")]
    if block.y_perm != TOKENS_FIRST or len(others) != 1 or not is_op(others[0], "Reshape"):
        return None
    if len(others[0].input) != 2 or others[0].input[0] != result:
        return None
    # The analysis allows for a mask that widens the result, which the op refuses. So both name its sizes.
    for sizes in leading(layer.q.source, block, facts), (facts(scope, result).dims or (None, None))[:2]:
        after = reshaped(others[0], (*sizes, layer.q.count, layer.q.size), facts(scope, others[0].input[1]))
        if None not in sizes and after == (*sizes, layer.q.count * layer.q.size):
            return others[0]
    return None
