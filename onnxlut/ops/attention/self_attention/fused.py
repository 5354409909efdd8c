"""Writing a `LutSelfAttention` node in the place of a block of attention and what it takes in."""

from dataclasses import replace

from onnx import NodeProto, TensorProto

from onnxlut.analysis.fact import Fact, value_info
from onnxlut.arithmetic.softmax import Method
from onnxlut.model.marks import write_marks
from onnxlut.model.protos import OUR_DOMAIN, is_op
from onnxlut.ops.attention.block import Block
from onnxlut.ops.attention.fused import note_rounding, scores_of
from onnxlut.ops.attention.self_attention import shapes
from onnxlut.ops.attention.self_attention.cache import IN_ORDER
from onnxlut.ops.attention.self_attention.channels import Value
from onnxlut.ops.attention.self_attention.heads import Table
from onnxlut.ops.attention.self_attention.layer import TOKENS_FIRST, Layer, leading, match_layer
from onnxlut.ops.attention.self_attention.sharing import Sharing
from onnxlut.ops.casts import from_float32
from onnxlut.ops.lowering import Lowering
from onnxlut.ops.site import Obstacle, Site
from onnxlut.ops.softmax.custom_op import table_attributes


def lower(lowering: Lowering, site: Site, block: Block, method: Method) -> bool:
    """Whether it did. If not, the block is for `LutAttention`, and a near miss gets a notice."""
    if (Sharing, block.scope) not in lowering.shared:
        lowering.shared[Sharing, block.scope] = Sharing(block.scope, lowering.facts)
    sharing = lowering.shared[Sharing, block.scope]
    try:
        if (layer := match_layer(block, lowering.facts, sharing, lowering.taken)) is None:
            return False
        recipes = list(shapes.recipes(layer, block, lowering.facts))
    except Obstacle as obstacle:
        lowering.notice(f"Some attention keeps its rotary embedding or cache as separate nodes: {obstacle}.")
        return False
    if layer.reason:
        lowering.notice(f"Some attention keeps its rotary embedding as separate nodes: {layer.reason}.")
    _Writer(lowering, site, block, layer, sharing).write(method)
    for node, sizes in recipes:
        if id(node) not in lowering.taken:
            lowering.taken.add(id(node))
            f = lowering.fragment(site)
            nodes = f.finish({node.output[0]: shapes.told(f, node, sizes)})
            lowering.editor.replace(block.scope, node, nodes, lowering.mark(site, ("Shape",)))
    note_rounding(lowering, block)
    return True


class _Writer:
    def __init__(self, lowering: Lowering, site: Site, block: Block, layer: Layer, sharing: Sharing) -> None:
        self._lowering, self._site, self._block, self._layer = lowering, site, block, layer
        self._sharing, self._scope, self._f = sharing, block.scope, lowering.fragment(site)

    def write(self, method: Method) -> None:
        f, block, layer, editor = self._f, self._block, self._layer, self._lowering.editor
        y, *presents = (x and from_float32(f, x, TensorProto.FLOAT) for x in self._op(method))
        if block.chain.mixing.scale != 1:
            y = f.op("Mul", y, f.constant(block.chain.mixing.scale, TensorProto.FLOAT))
        outputs = {cache.present: present for cache, present in zip(layer.caches, presents, strict=False)}
        # The heads are split again for whatever reads them. Usually nothing does, and these nodes go.
        result = f.op("Reshape", y, f.ints(0, 0, layer.q.count, layer.q.size))
        perm = tuple(TOKENS_FIRST[axis] for axis in block.y_perm or IN_ORDER)
        outputs[block.last.output[0]] = result if perm == IN_ORDER else f.transpose(result, *perm)
        outputs |= {layer.merge.output[0]: y} if layer.merge else {}
        nodes = f.finish(outputs)

        chain, main = block.chain, (layer.merge or block.last).output[0]
        ops = (chain.product.node.op_type, *self._site.ops, chain.mixing.node.op_type)
        write_marks(nodes, self._lowering.mark(self._site, ops), main)
        waiting = self._waiting()
        editor.replace(self._scope, block.last, [*nodes, *waiting])
        for node in filter(None, (*waiting, layer.merge, *(cache.node for cache in layer.caches))):
            editor.replace(self._scope, node, [])
            self._lowering.taken.add(id(node))
        self._lowering.taken.add(id(block.last))
        for name in outputs:  # ONNX Runtime infers no shapes through a custom op.
            fact = self._lowering.facts(self._scope, name)
            if layer.merge and name == main:
                sizes = leading(layer.q.source, block, self._lowering.facts)
                fact = Fact(TensorProto.FLOAT, (*sizes, layer.q.count * layer.q.size))
            editor.declare(self._scope, value_info(name, fact))

    def _op(self, method: Method) -> list[str]:
        f, block, layer = self._f, self._block, self._layer
        steps = [
            replace(step, tensor=step.tensor and self._sharing.first(step.tensor)) for step in block.steps
        ]
        scores, rotation = scores_of(f, replace(block, steps=steps)), layer.q.rotation
        inputs = [self._tokens_first(heads.source) for heads in (layer.q, layer.k, layer.v)]
        inputs += [scores.bias, scores.mask, *([cache.past for cache in layer.caches] or ["", ""])]
        inputs += [self._table(rotation.cos), self._table(rotation.sin)] if rotation else []
        while not inputs[-1]:
            inputs.pop()
        places: dict[str, int] = {}
        for letter, heads in zip("qkv", (layer.q, layer.k, layer.v), strict=True):
            places |= {f"{letter}_start": heads.start, f"{letter}_stride": heads.stride}
        return f.ops(
            "LutSelfAttention",
            inputs,
            [True, *layer.caches],
            domain=OUR_DOMAIN,
            num_heads=layer.q.count,
            kv_num_heads=layer.k.count,
            head_size=layer.q.size,
            rotary_pairs=rotation.pairs if rotation else 0,
            rotary_interleaved=int(bool(rotation and rotation.interleaved)),
            scale=float(scores.scale),
            fill=float(scores.fill),
            **places,
            **table_attributes(method),
        )

    def _tokens_first(self, value: Value) -> str:
        rank = self._lowering.facts(self._scope, value.name).rank or 0
        others = [axis for axis in range(rank) if axis not in value.axes]
        x = value.name if value.axes == (0, 1) else self._f.transpose(value.name, *value.axes, *others)
        return x if others else self._f.unsqueeze(x, 2)

    def _table(self, table: Table) -> str:
        """As [batch, 1, tokens, channels that rotate]."""
        f, x = self._f, self._sharing.first(table.value.name)
        rank = self._lowering.facts(self._scope, x).rank or 0
        x = f.unsqueeze(x, *range(4 - rank)) if rank < 4 else x
        x = f.transpose(x, *TOKENS_FIRST) if table.value.token == 1 else x
        if not table.is_in_order:
            x = f.op("Gather", x, f.constant(table.columns, TensorProto.INT64, "rotary_columns"), axis=3)
        if -1 in table.signs:
            x = f.op("Mul", x, f.constant(table.signs, TensorProto.FLOAT, "rotary_signs"))
        return x

    def _waiting(self) -> list[NodeProto]:
        """The nodes before the op that depend on the cache. Those that stay have to follow the op."""
        order, values = self._sharing.order, [cache.present for cache in self._layer.caches]
        told = {id(node) for nodes in self._layer.cache_consumers for node in nodes if is_op(node, "Shape")}
        found: dict[int, NodeProto] = {}
        for name in values:
            for node in self._scope.consumers.get(name, []):
                place = order[id(node)]
                if place < order[id(self._block.last)] and place not in found and id(node) not in told:
                    found[place] = node
                    values += filter(None, node.output)
        return [found[place] for place in sorted(found)]
