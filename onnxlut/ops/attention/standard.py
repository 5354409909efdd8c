"""The standard Attention op, from opset 23."""

import math

from onnx import NodeProto, TensorProto

from onnxlut.analysis.facts import Facts
from onnxlut.model.fragment import END, Fragment
from onnxlut.model.protos import attribute, is_op, optional
from onnxlut.model.scope import Scope
from onnxlut.ops.attention.steps import AttentionSteps, refuse_unknown_attributes, with_decomposition
from onnxlut.ops.site import EXPORT_UNFUSED, INFER_SHAPES, Decomposition, Obstacle
from onnxlut.ops.softmax.site import SoftmaxSite

_ATTRIBUTES = {
    *("is_causal", "q_num_heads", "kv_num_heads", "qk_matmul_output_mode", "scale", "softcap"),
    *("softmax_precision", "left_window_size", "right_window_size"),
}


def match(scope: Scope, node: NodeProto, facts: Facts) -> SoftmaxSite | None:
    if not is_op(node, "Attention"):
        return None
    op = _Attention(scope, node, facts)
    masks = {
        "boolean" if op.boolean_mask else "additive": op.mask,
        "causal": op.causal,
        "window": max(op.left, op.right) >= 0,
        "lengths": op.lengths,
    }
    site = SoftmaxSite(
        scope, node, "Attention", element_type=op.type, masks=[k for k, v in masks.items() if v]
    )
    site.dims = op.score_dims()
    return with_decomposition(site, op.check, op.decompose)


class _Attention:
    def __init__(self, scope: Scope, node: NodeProto, facts: Facts) -> None:
        self.node, self.opset = node, scope.opset
        self.q, self.k, self.v, self.mask, self.past_k, self.past_v, self.lengths = optional(node.input, 7)
        self.q_fact, self.k_fact, self.mask_fact = (
            facts(scope, name) for name in (self.q, self.k, self.mask)
        )
        self.type = facts.float_type(scope, self.q)
        self.v_type = facts.float_type(scope, self.v) or self.type
        self.boolean_mask = self.mask_fact.element_type == TensorProto.BOOL
        self.causal = attribute(node, "is_causal", 0)
        self.left = attribute(node, "left_window_size", -1)
        self.right = attribute(node, "right_window_size", -1)
        self.q_heads, self.kv_heads = attribute(node, "q_num_heads", 0), attribute(node, "kv_num_heads", 0)
        self.packed = self.q_fact.rank == 3 or (self.q_fact.rank is None and self.q_heads > 0)
        if self.packed:
            hidden = self.q_fact.size(2)
            self.head_size = hidden // self.q_heads if hidden and self.q_heads > 0 else None
        else:
            self.q_heads, self.kv_heads = self.q_fact.size(1), self.k_fact.size(1)
            self.head_size = self.q_fact.size(3) or self.k_fact.size(3)

    def score_dims(self) -> tuple[int | str | None, ...]:
        q, k = (f.dims if f.rank in (3, 4) and f.dims else (None,) * 4 for f in (self.q_fact, self.k_fact))
        return q[0], self.q_heads or None, q[-2], None if self.past_k else k[-2]

    def check(self) -> None:
        refuse_unknown_attributes(self.node, _ATTRIBUTES)
        if any(self.node.input[7:]) or any(self.node.output[4:]):
            raise Obstacle("it has inputs or outputs that are not supported", EXPORT_UNFUSED)
        heads_given = not self.packed or min(self.q_heads, self.kv_heads) > 0
        if not (self.q and self.k and self.v and heads_given) or bool(self.past_k) != bool(self.past_v):
            raise Obstacle("it lacks a required input or head count", "export the model again")
        if self.mask and self.mask_fact.element_type is None:
            raise Obstacle("the type of its mask is unknown", INFER_SHAPES)

    def decompose(self, f: Fragment) -> Decomposition:
        steps = AttentionSteps(f, self.type)
        q, k, v = self.q, self.k, self.v
        if self.packed:
            q = steps.split_heads(q, self.q_heads, self.head_size)
            k = steps.split_heads(k, self.kv_heads, self.head_size)
            v = steps.split_heads(v, self.kv_heads, None)
        if self.past_k:
            k, v = f.concat(self.past_k, k, axis=2), f.concat(self.past_v, v, axis=2)

        keys = self._repeated(f, steps.wide(k), q)
        raw = steps.scores(steps.wide(q), keys, attribute(self.node, "scale"), self.head_size)
        capped = steps.capped(raw, attribute(self.node, "softcap", 0.0))
        biases = self._biases(steps, f.size(q, 2), f.size(k, 2))
        masked = f.op("Add", capped, steps.total(biases)) if biases else capped
        scores = masked
        if self.mask and not self.boolean_mask:
            scores = f.op("Add", capped, steps.total([steps.lowest_as_infinite(biases[0]), *biases[1:]]))
        weights = steps.softmax(scores)
        values = v if self.v_type == steps.type else f.cast(v, steps.type)
        y = steps.narrow(f.op("MatMul", weights, self._repeated(f, values, q)))

        stages = {1: capped, 2: masked, 3: weights}
        shown = f.op("Identity", stages.get(attribute(self.node, "qk_matmul_output_mode", 0), raw))
        results = (steps.merge_heads(y) if self.packed else y, k, v, steps.narrow(shown))
        return steps.decomposition(self.node, results, weights, scores)

    def _repeated(self, f: Fragment, x: str, q: str) -> str:
        """Each key or value head, once for every query head of its group."""
        if self.q_heads and self.q_heads == self.kv_heads:
            return x
        shape = f.op("Shape", x)
        if self.q_heads and self.kv_heads:
            heads, group = f.ints(self.q_heads), f.ints(self.q_heads // self.kv_heads)
        else:  # Reshape works out the size of a group, with no Div.
            q_shape = f.op("Shape", q)
            grouped = f.op("Reshape", q, f.concat(f.slice(shape, 0, 2), f.ints(-1), f.slice(q_shape, 2, END)))
            heads, group = f.slice(q_shape, 1, 2), f.slice(f.op("Shape", grouped), 2, 3)
        copies = f.op("Expand", f.unsqueeze(x, 2), f.concat(group, f.ints(1, 1)))
        return f.op("Reshape", copies, f.concat(f.slice(shape, 0, 1), heads, f.slice(shape, 2, END)))

    def _biases(self, steps: AttentionSteps, queries: str, keys: str) -> list[str]:
        f = steps.f
        key_at = steps.positions(keys)
        query_at = f.unsqueeze(steps.positions(queries), 1)
        hidden = []
        if self.lengths:
            lengths = f.unsqueeze(self.lengths, 1, 2, 3)
            hidden.append(f.op("GreaterOrEqual", key_at, lengths))
        if self.past_k:
            query_at = f.op("Add", query_at, f.size(self.past_k, 2))
        elif self.lengths:
            query_at = f.op("Add", query_at, f.op("Sub", lengths, queries))
        if self.causal or self.right >= 0:
            reach = steps.integer(0 if self.causal else self.right)
            hidden.append(f.op("Less", f.op("Add", query_at, reach), key_at))
        if self.left >= 0:
            hidden.append(f.op("Less", key_at, f.op("Sub", query_at, steps.integer(self.left))))
        biases = [steps.penalty(condition, -math.inf) for condition in hidden]
        return [self._mask_bias(steps, keys), *biases] if self.mask else biases

    def _mask_bias(self, steps: AttentionSteps, keys: str) -> str:
        f, bias = steps.f, self.mask
        if self.boolean_mask:
            bias = f.op("Where", bias, steps.number(0), steps.number(-math.inf))
        elif self.mask_fact.element_type != steps.type:
            bias = f.cast(bias, steps.type)
        if self.opset < 24:
            return bias
        # From opset 24 a mask may stop short of the keys, and hides the rest.
        missing = f.unsqueeze(f.op("Sub", keys, f.size(bias, -1)), 0)
        return f.op("Pad", bias, f.concat(f.ints(0), missing), steps.number(-math.inf), f.ints(-1))
