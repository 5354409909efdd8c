"""ONNX Runtime's Attention, QAttention and MultiHeadAttention, as its CPU kernels compute them.

Attention's rotary embeddings are those of its CUDA kernel, the only one that has them.
"""

from onnx import NodeProto, TensorProto

from onnxlut.analysis.facts import Facts
from onnxlut.arithmetic.softmax.primitives import FLOAT_MAX
from onnxlut.model.fragment import END, Fragment
from onnxlut.model.protos import MICROSOFT, attribute, is_op, optional
from onnxlut.model.scope import Scope
from onnxlut.ops.attention.rotary import rotated, usual_tables
from onnxlut.ops.attention.steps import AttentionSteps, refuse_unknown_attributes, with_decomposition
from onnxlut.ops.site import EXPORT_UNFUSED, INFER_SHAPES, Decomposition, Obstacle
from onnxlut.ops.softmax.site import SoftmaxSite

_INPUTS = {
    "Attention": "x weights bias mask past score_bias",
    "QAttention": "x weights bias x_scale weight_scale mask x_zero weight_zero past",
    "MultiHeadAttention": "x key value bias mask score_bias past past_value",
}
_ATTRIBUTES = {
    *("num_heads", "unidirectional", "scale", "mask_filter_value", "qkv_hidden_sizes"),
    *("do_rotary", "rotary_embedding_dim", "past_present_share_buffer"),
}


def match(scope: Scope, node: NodeProto, facts: Facts) -> SoftmaxSite | None:
    if not is_op(node, *_INPUTS, domain=MICROSOFT):
        return None
    op = _Attention(scope, node, facts)
    masks = {"padding": op.given["mask"], "additive": op.given.get("score_bias"), "causal": op.causal}
    site = SoftmaxSite(scope, node, f"{MICROSOFT}.{node.op_type}", element_type=op.type)
    site.masks = [kind for kind, present in masks.items() if present]
    site.dims = (None, op.heads or None, None, None)
    return with_decomposition(site, op.check, op.decompose)


class _Attention:
    def __init__(self, scope: Scope, node: NodeProto, facts: Facts) -> None:
        self.node = node
        roles = _INPUTS[node.op_type].split()
        self.given = dict(zip(roles, optional(node.input, len(roles)), strict=True))
        self.facts = {role: facts(scope, name) for role, name in self.given.items()}
        self.type = facts.float_type(scope, self.given["bias"] or self.given["x"])
        self.heads = attribute(node, "num_heads", 0)
        self.causal = attribute(node, "unidirectional", 0) == 1
        self.rotary = attribute(node, "do_rotary", 0) == 1

    def check(self) -> None:
        node = self.node
        refuse_unknown_attributes(node, _ATTRIBUTES)
        if attribute(node, "past_present_share_buffer", 0) or any(node.input[len(self.given) :]):
            raise Obstacle("it uses a shared cache buffer (past_sequence_length)", EXPORT_UNFUSED)
        if self.rotary and node.op_type != "Attention":
            raise Obstacle(
                "it asks for rotary embeddings, which ONNX Runtime's CPU kernel ignores",
                "rewrite the model before it is quantized",
            )
        if any(node.output[3:]):
            raise Obstacle("it also outputs its scores (qk)", EXPORT_UNFUSED)
        if self.heads <= 0 or not self.given["x"]:
            raise Obstacle("it lacks its input or head count", "export the model again")
        if self.given["mask"] and self._rank("mask") not in (1, 2, 3):
            raise Obstacle("its mask has 4 dimensions, which only GPUs take", EXPORT_UNFUSED)
        if node.op_type != "MultiHeadAttention":
            size = self._projection_sizes()[0] // self.heads
            if self.rotary and not (0 < (width := self._rotary_width(size)) <= size and width % 2 == 0):
                raise Obstacle("its rotary embeddings do not fit its heads", "export the model again")
            return
        if not (self.given["key"] and self.given["value"]):
            raise Obstacle("its inputs are packed, which only GPUs take", EXPORT_UNFUSED)
        self._rank("key")
        if self.given["past"] and not all(optional(node.output, 3)):
            raise Obstacle(
                "it has a past but no present outputs, which ONNX Runtime's kernel gets wrong",
                "give the node its present_key and present_value",
            )

    def decompose(self, f: Fragment) -> Decomposition:
        steps = AttentionSteps(f, self.type)
        if self.node.op_type == "MultiHeadAttention":
            return self._decompose_separate(steps, split=self._rank("key") == 4)
        return self._decompose_projected(steps, self._projection_sizes())

    def _rotary_width(self, head_size: int) -> int:
        return int(attribute(self.node, "rotary_embedding_dim", 0) or head_size)

    def _rank(self, role: str) -> int:
        rank = self.facts[role].rank
        if rank is None:
            raise Obstacle(f"the rank of its {role} is unknown", INFER_SHAPES)
        return rank

    def _projection_sizes(self) -> list[int]:
        sizes = list(attribute(self.node, "qkv_hidden_sizes", []))
        columns = self.facts["weights"].size(1) or self.facts["bias"].size(0)
        if len(sizes) != 3 and not columns:
            raise Obstacle("the shape of its weights is unknown", INFER_SHAPES)
        return sizes if len(sizes) == 3 else [(columns or 0) // 3] * 3

    def _decompose_projected(self, steps: AttentionSteps, sizes: list[int]) -> Decomposition:
        f, given = steps.f, self.given
        if self.node.op_type == "QAttention":
            zeros = [given["x_zero"], given["weight_zero"]]
            product = f.cast(f.op("MatMulInteger", given["x"], given["weights"], *zeros), steps.stored)
            packed = f.op("Mul", product, f.op("Mul", given["x_scale"], given["weight_scale"]))
        else:
            packed = f.op("MatMul", given["x"], given["weights"])
        if given["bias"]:
            packed = f.op("Add", packed, given["bias"])
        starts = [0, sizes[0], sizes[0] + sizes[1]]
        q, k, v = (
            steps.split_heads(f.slice(packed, start, start + size, axis=2), self.heads, size // self.heads)
            for start, size in zip(starts, sizes, strict=True)
        )
        past_length = f.size(given["past"], 3) if given["past"] else steps.integer(0)
        if self.rotary:
            pairs = self._rotary_width(sizes[0] // self.heads) // 2
            tables = usual_tables(f, f.op("Add", steps.positions(f.size(q, 2)), past_length), pairs)
            q, k = (steps.narrow(rotated(f, steps.wide(x), *tables, f.ints(pairs))) for x in (q, k))
        if given["past"]:
            k = f.concat(f.op("Gather", given["past"], steps.integer(0)), k, axis=2)
            v = f.concat(f.op("Gather", given["past"], steps.integer(1)), v, axis=2)
        present = f.concat(f.unsqueeze(k, 0), f.unsqueeze(v, 0))
        return self._attend(steps, (q, k, v), sizes[0] // self.heads, past_length, [present])

    def _decompose_separate(self, steps: AttentionSteps, split: bool) -> Decomposition:
        f, given = steps.f, self.given
        hidden = self.facts["x"].size(2)
        head_size = hidden // self.heads if hidden else None
        # The bias is the query's, the key's and the value's in a row.
        width = f.ints(hidden) if hidden else f.slice(f.op("Shape", given["x"]), 2, 3)
        cuts = [f.ints(0), width, f.op("Add", width, width), f.ints(END)]
        parts = []
        for part, role in enumerate(("x", "key", "value")):
            x = given[role]
            # Keys and values that come split into heads have had their bias already.
            if part == 0 or not split:
                if given["bias"]:
                    x = f.op("Add", x, f.op("Slice", given["bias"], cuts[part], cuts[part + 1]))
                x = steps.split_heads(x, self.heads, None if role == "value" else head_size)
            parts.append(x)
        q, k, v = parts
        past_length = steps.integer(0)
        if given["past"] and given["past_value"]:
            past_length = f.size(given["past"], 2)
            k, v = f.concat(given["past"], k, axis=2), f.concat(given["past_value"], v, axis=2)
        return self._attend(steps, (q, k, v), head_size, past_length, [k, v])

    def _attend(
        self,
        steps: AttentionSteps,
        qkv: tuple[str, str, str],
        head_size: int | None,
        past_length: str,
        caches: list[str],
    ) -> Decomposition:
        f, (q, k, v) = steps.f, map(steps.wide, qkv)
        queries, keys = f.size(q, 2), f.size(k, 2)
        biases = []
        if self.given["mask"]:
            filler = attribute(self.node, "mask_filter_value", -10000.0)
            biases.append(steps.penalty(self._padding(steps, q, keys), filler))
        if self.causal:
            # The kernel never masks the last query, which shows when there are more keys than queries.
            rows = steps.positions(queries)
            earlier = f.op("Less", f.op("Add", rows, steps.integer(1)), queries)
            query_at = f.unsqueeze(f.op("Where", earlier, f.op("Add", rows, past_length), keys), 1)
            future = f.op("Less", query_at, steps.positions(keys))
            seen = biases[0] if biases else steps.number(0)
            biases = [f.op("Where", future, steps.number(-float(FLOAT_MAX)), seen)]
        biases += map(steps.wide, filter(None, [self.given.get("score_bias")]))
        scores = steps.scores(q, k, attribute(self.node, "scale", 0.0), head_size)
        scores = f.op("Add", scores, steps.total(biases)) if biases else scores
        weights = steps.softmax(scores)
        y = steps.narrow(steps.merge_heads(f.op("MatMul", weights, v)))
        return steps.decomposition(self.node, [y, *caches], weights, scores)

    def _padding(self, steps: AttentionSteps, q: str, keys: str) -> str:
        """True for the keys that the mask hides."""
        f, rank = steps.f, self.facts["mask"].rank
        mask = f.cast(self.given["mask"], TensorProto.INT64)
        hidden = f.op("Less", mask, steps.integer(1))
        if rank == 2 and (self.facts["mask"].size(1) or 1) == 1:
            # The kernel ignores a mask of one column, whatever it holds.
            hidden = f.op("And", hidden, f.op("Less", steps.integer(1), f.size(mask, 1)))
        if rank != 1:
            return f.unsqueeze(hidden, *((1, 2) if rank == 2 else (1,)))
        # Each sequence's end, and then its start if the mask is twice as long as the batch.
        batch = f.size(q, 0)
        rows = steps.positions(batch)
        has_starts = f.cast(f.op("Equal", f.size(mask, 0), f.op("Add", batch, batch)), TensorProto.INT64)
        starts = f.op(
            "Mul", f.op("Gather", mask, f.op("Add", rows, f.op("Mul", batch, has_starts))), has_starts
        )
        key_at = steps.positions(keys)
        before_end = f.op("Less", key_at, f.unsqueeze(f.op("Gather", mask, rows), 1, 2, 3))
        return f.op("Or", f.op("Not", before_end), f.op("Less", key_at, f.unsqueeze(starts, 1, 2, 3)))
