"""What a GroupQueryAttention node says, and whether we can compute that."""

import math

from onnx import NodeProto, TensorProto

from onnxlut.analysis.facts import Facts
from onnxlut.model.protos import FLOAT_TYPES, attribute, optional
from onnxlut.model.scope import Scope
from onnxlut.ops.attention.steps import AttentionSteps, refuse_unknown_attributes
from onnxlut.ops.site import Obstacle

INPUTS = (
    "q k v past_k past_v last_keys total cos sin positions bias sinks k_scale v_scale q_norm k_norm chunks"
)
_ATTRIBUTES = {
    *("num_heads", "kv_num_heads", "scale", "softcap", "smooth_softmax", "do_rotary", "rotary_interleaved"),
    *("causal", "local_window_size", "sliding_window_cache"),
    # These go with inputs or outputs that we refuse, and do nothing without them.
    *("qk_output", "k_quant_type", "v_quant_type", "kv_cache_bit_width"),
    *("qk_norm_epsilon", "q_norm_epsilon", "k_norm_epsilon"),
}
_LIMIT = 2.0**32
_MOST_HEADS = 65_536
_EXPORT_AGAIN = "export the model again"


class GroupQuery:
    def __init__(self, scope: Scope, node: NodeProto, facts: Facts) -> None:
        self.node, roles = node, INPUTS.split()
        self.given = dict(zip(roles, optional(node.input, len(roles)), strict=True))
        self.rotary = attribute(node, "do_rotary", 0) == 1
        if not self.rotary:
            self.given |= {"cos": "", "sin": "", "positions": ""}
        self.facts = {role: facts(scope, name) for role, name in self.given.items()}
        self.type = facts.float_type(scope, self.given["q"])
        self.heads, self.kv_heads = attribute(node, "num_heads", 0), attribute(node, "kv_num_heads", 0)
        self.scale = attribute(node, "scale", 0.0)
        self.cap = max(attribute(node, "softcap", 0.0), 0.0)
        self.causal = attribute(node, "causal", 1) != 0
        self.window = max(attribute(node, "local_window_size", -1), -1)
        self.evicts = attribute(node, "sliding_window_cache", 0) == 1
        self.interleaved = attribute(node, "rotary_interleaved", 0) == 1
        self.has_sinks = bool(self.given["sinks"]) or attribute(node, "smooth_softmax", 0) == 1

    @property
    def head_size(self) -> int | None:
        width, packed = self.facts["q"].size(2), not self.given["k"]
        return width // (self.heads + 2 * self.kv_heads * packed) if width else None

    def sinks(self, steps: AttentionSteps) -> str:
        """A smooth softmax has a sink of 0."""
        if self.given["sinks"]:
            return steps.wide(self.given["sinks"])
        return steps.f.constant([0] * self.heads, TensorProto.FLOAT, "sinks")

    def bias(self, steps: AttentionSteps) -> str:
        """The kernel for float32 without a cap takes the lowest float as -inf; the others add it."""
        bias = steps.wide(self.given["bias"])
        return steps.lowest_as_infinite(bias) if self.type == TensorProto.FLOAT and not self.cap else bias

    def check(self) -> None:
        self._check_features()
        given = self.given
        pairs = (("k", "v"), ("past_k", "past_v"), ("cos", "sin"))
        required = ["q", "last_keys", "total", *["cos"] * self.rotary, *["past_k"] * self.evicts]
        complete = all(given[role] for role in required) and any(self.node.output[:1])
        if not complete or any(bool(given[a]) != bool(given[b]) for a, b in pairs):
            raise Obstacle("it lacks a required input or output", _EXPORT_AGAIN)
        if not 0 < self.kv_heads <= self.heads <= _MOST_HEADS or self.heads % self.kv_heads:
            raise Obstacle("its heads do not form equal groups", _EXPORT_AGAIN)
        if self.evicts if self.window == -1 else not (0 < self.window < 2**31 and self.causal):
            raise Obstacle(f"its window of {self.window} does not fit its other attributes", _EXPORT_AGAIN)
        if not (math.fabs(self.scale) <= _LIMIT and (self.cap == 0 or 1 / _LIMIT <= self.cap <= _LIMIT)):
            raise Obstacle("its scale or soft cap is out of range", _EXPORT_AGAIN)
        brings_keys = self.facts["k"].size(1) != 0
        if given["past_k"] and brings_keys and not all(optional(self.node.output, 3)):
            raise Obstacle(
                "it has a past but no present outputs, which ONNX Runtime's kernel gets wrong",
                "give the node its present_key and present_value",
            )

    def _check_features(self) -> None:
        refuse_unknown_attributes(self.node, _ATTRIBUTES)
        given = self.given
        integers = self.facts["past_k"].element_type not in (None, *FLOAT_TYPES)
        if integers or given["k_scale"] or given["v_scale"]:
            raise Obstacle("its cache is quantized", "build the model with a float cache")
        if self.facts["past_k"].element_type not in (None, self.type):
            raise Obstacle("its cache and its queries differ in type", "build the model in one precision")
        if given["q_norm"] or given["k_norm"]:
            raise Obstacle("it normalizes Q and K inside, which only GPUs do", "build the model for the CPU")
        if given["chunks"] or any(self.node.input[len(given) :]):
            raise Obstacle("it takes padded chunks (query_seqlens)", "export without that input")
        if any(self.node.output[3:]):
            raise Obstacle("it also outputs its scores (output_qk)", "export without that output")
