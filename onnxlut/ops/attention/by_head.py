"""Long attention in standard ops, one head at a time.

The table softmax passes over the scores six times. The scores of all heads would come from memory each time,
and those of one head stay in the CPU's cache. The heads are cut straight from the projections' channels, so
the Transposes around attention go too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from onnx import NodeProto, TensorProto

from onnxlut.analysis.facts import Facts
from onnxlut.analysis.sizes import Dims
from onnxlut.arithmetic.softmax import Method
from onnxlut.model.marks import write_marks
from onnxlut.model.protos import is_op
from onnxlut.model.scope import Scope, Scopes
from onnxlut.ops.attention.block import Block, match_block
from onnxlut.ops.attention.operand import Operand, Tracer
from onnxlut.ops.attention.products import Factor
from onnxlut.ops.lowering import Choice, Lowering
from onnxlut.ops.site import Obstacle
from onnxlut.ops.softmax import Softmax, graph
from onnxlut.ops.softmax.graph import heads, scales
from onnxlut.ops.softmax.graph.mixing import data_consumer
from onnxlut.ops.softmax.site import SoftmaxSite

# With fewer queries or keys, the time saved is not worth the nodes added.
FEWEST_TOKENS = 1024
_HEAD_COUNTS = range(2, 33)
# From [batch, tokens, heads, size], for Q, K, V and the result.
_PERMS = ((0, 2, 1, 3), (0, 2, 3, 1), (0, 2, 1, 3), (0, 2, 1, 3))


@dataclass(frozen=True)
class _Channels:
    """`scale * name` is [batch, tokens, heads * size]."""

    name: str
    scale: float
    tokens: int
    heads: int
    size: int


@dataclass(frozen=True)
class _Layer:
    block: Block
    operands: tuple[_Channels, ...]  # Q, K and V.
    scale: float
    join: NodeProto  # The Reshape that puts the heads' results side by side.


class AttentionByHead(Softmax):
    """It shares softmax's sites, and lowers all others as that op does."""

    backends = ("graph",)
    patterns = ()

    def look_alikes(self, scopes: Scopes, sites: Sequence[SoftmaxSite]) -> list[str]:
        return []

    def lower(self, lowering: Lowering, site: SoftmaxSite, choice: Choice) -> None:
        if layer := _match(lowering, site, choice.method):
            _lower(lowering, site, layer, choice.method)
            self._account_for(lowering, site, choice)
        else:
            super().lower(lowering, site, choice)


def _match(lowering: Lowering, site: SoftmaxSite, method: Method) -> _Layer | None:
    scope, facts = site.scope, lowering.facts
    long = [size for size in (site.dims or ())[-2:] if isinstance(size, int) and size >= FEWEST_TOKENS]
    if len(long) < 2 or not (method.scales_exponentials and graph.is_short_way(lowering, site, method)):
        return None
    try:
        block = match_block(site, facts)
    except Obstacle:
        return None
    join = data_consumer(scope, block.last.output[0])
    if not (_is_plain(site, block) and join and is_op(join, "Reshape")):
        return None
    q, k, v = (_channels(scope, operand, facts) for operand in (block.q, block.k, block.v))
    if not (q and k and v and q.heads == k.heads == v.heads in _HEAD_COUNTS):
        return None
    joined = (facts(scope, join.output[0]).dims or ())[1:] == (q.tokens, v.heads * v.size)
    scale = math.prod([q.scale, k.scale, block.chain.product.scale, *(step.number for step in block.steps)])
    fits = joined and v.scale == 1 and scales.fits(scale) and not block.products & lowering.taken
    return _Layer(block, (q, k, v), scale, join) if fits else None


def _is_plain(site: SoftmaxSite, block: Block) -> bool:
    """In float32, with the usual Transposes, and with only numbers to multiply the scores by."""
    operands = block.q, block.k, block.v
    types = {site.element_type, site.result_type, *(operand.element_type for operand in operands)}
    transposed = (*(operand.perm for operand in operands), block.y_perm) == _PERMS
    scaled = all(step.kind == "scale" and not step.tensor for step in block.steps)
    unread = not block.shape_consumers and block.chain.mixing.scale == 1
    return types == {TensorProto.FLOAT} and transposed and scaled and unread


def _channels(scope: Scope, operand: Operand, facts: Facts) -> _Channels | None:
    """The tensor that a Reshape split into the operand's heads."""
    split, after = scope.producer(operand.name, "Reshape"), facts(scope, operand.name)
    tokens, count, size = (after.size(axis) for axis in (1, 2, 3))
    if not (split and after.rank == 4 and tokens and count and size):
        return None
    if (facts(scope, split.input[0]).dims or ())[1:] != (tokens, count * size):
        return None
    scaled = Tracer(scope, facts).operand(Factor(split.input[0]), keep_leading=True)
    name, scale = (split.input[0], 1) if scaled.perm else (scaled.name, scaled.scale)
    return _Channels(name, scale * operand.scale, tokens, count, size)


def _lower(lowering: Lowering, site: SoftmaxSite, layer: _Layer, method: Method) -> None:
    f, block, (q, k, v) = lowering.fragment(site), layer.block, layer.operands
    lowering.taken |= block.products
    queries = f.op("Mul", q.name, f.constant(layer.scale * method.step, TensorProto.FLOAT))
    parts = zip(
        f.split(queries, [q.size] * q.heads, axis=2),
        f.split(f.transpose(k.name, 0, 2, 1), [k.size] * k.heads, axis=1),
        f.split(v.name, [v.size] * v.heads, axis=2),
        strict=True,
    )
    dims: Dims = ((site.dims or (None,))[0], q.tokens, k.tokens)
    y = heads.attend(lowering, f, method, list(parts), dims, v.size)
    # A Shape node may read the result before it is joined. Otherwise this Reshape is dropped.
    apart = f.op("Reshape", y, f.ints(0, 0, v.heads, v.size))
    nodes = f.finish({layer.join.output[0]: y, block.last.output[0]: apart})
    write_marks(nodes, lowering.mark(site, ("MatMul", *site.ops, "MatMul")), layer.join.output[0])
    lowering.editor.replace(site.scope, block.last, nodes)
    lowering.editor.replace(site.scope, layer.join, [])
