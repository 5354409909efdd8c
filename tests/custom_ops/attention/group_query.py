"""One-node models of ONNX Runtime's GroupQueryAttention and of ours, with seeded inputs."""

from dataclasses import dataclass, replace

import numpy as np
import onnx
from onnx import helper

from onnxlut.arithmetic.group_query import GroupQueryAttention
from onnxlut.arithmetic.softmax import make_method
from onnxlut.ops.softmax.custom_op import table_attributes

INPUTS = (
    *("query", "key", "value", "past_key", "past_value", "seqlens_k", "total_sequence_length"),
    *("cos_cache", "sin_cache", "position_ids", "attention_bias", "head_sink"),
)
OUTPUTS = ("y", "present_key", "present_value")


@dataclass
class Step:
    feed: dict
    attributes: dict
    outputs: tuple = OUTPUTS

    def fed(self, **arrays):
        """None leaves an input out."""
        return replace(self, feed={name: x for name, x in (self.feed | arrays).items() if x is not None})

    def having(self, **attributes):
        return replace(self, attributes=self.attributes | attributes)

    def halved(self, *names):
        """With these inputs in float16, or with all that are floats."""
        names = names or [name for name, x in self.feed.items() if x.dtype == np.float32]
        return self.fed(**{name: self.feed[name].astype(np.float16) for name in names})

    def microsoft(self, static=False):
        rotary = {"do_rotary": int("cos_cache" in self.feed)}
        return self._model("com.microsoft", "GroupQueryAttention", rotary | self.attributes, static)

    def ours(self):
        half = self.feed.get("past_key", np.float32()).dtype == np.float16
        attributes = {"scale": 0.0, **table_attributes(make_method()), **self.attributes}
        return self._model("ai.onnxlut", "LutGroupQueryAttention" + "Half" * half, attributes)

    def _model(self, domain, op_type, attributes, static=False):
        names = [name if name in self.feed else "" for name in INPUTS]
        node = helper.make_node(op_type, names, self.outputs, "attention", domain=domain, **attributes)
        inputs = [
            helper.make_tensor_value_info(
                name, helper.np_dtype_to_tensor_dtype(x.dtype), x.shape if static else [None] * x.ndim
            )
            for name, x in self.feed.items()
        ]
        graph = helper.make_graph([node], "step", inputs, [onnx.ValueInfoProto(name=n) for n in self.outputs])
        opsets = [helper.make_opsetid("", 17), helper.make_opsetid(domain, 1)]
        return helper.make_model(graph, ir_version=8, opset_imports=opsets)

    def expected(self):
        with np.errstate(over="ignore"):
            return GroupQueryAttention(**self.attributes)(self.feed)[: len(self.outputs)]

    def unpadded(self, y):
        """The rows that mean something."""
        return y[np.arange(y.shape[1]) <= self.feed["seqlens_k"][:, None]]


def step(
    queries, lengths, rows=None, heads=(4, 2), size=32, pairs=0, packed=False, extras="", seed=0, **attributes
):
    """`lengths` count the new tokens too. `rows` is the size of the past, if not just what it must be."""
    rng = np.random.default_rng(seed)
    batch, total, (q_heads, kv_heads) = len(lengths), max(queries, *lengths), heads

    def normal(*shape):
        return rng.standard_normal(shape, np.float32)

    # Real keys have offsets, which the op takes away and a cap or a sink must get back.
    offsets = 2 * normal(kv_heads, 1, size) * (rng.random(size) < 0.3)
    q, k, v = (normal(batch, queries, count * size) for count in (q_heads, kv_heads, kv_heads))
    k += offsets.ravel()
    feed = {"query": np.concatenate([q, k, v], 2)} if packed else {"query": q, "key": k, "value": v}
    past = normal(2, batch, kv_heads, total - queries if rows is None else rows, size)
    feed |= {"past_key": past[0] + offsets, "past_value": past[1]}
    feed |= {"seqlens_k": np.int32(lengths) - 1, "total_sequence_length": np.array(total, np.int32)}
    if pairs:
        angles = np.outer(np.arange(total + 8), 1e4 ** -(np.arange(pairs) / pairs)).astype(np.float32)
        feed |= {"cos_cache": np.cos(angles), "sin_cache": np.sin(angles)}
    if "positions" in extras:
        feed["position_ids"] = rng.integers(1, 8 if total == queries else total + 8, (batch, queries))
    if "bias" in extras:
        feed["attention_bias"] = normal(rng.choice([1, batch]), rng.choice([1, q_heads]), queries, total)
    if "sinks" in extras:
        feed["head_sink"] = 2 + 2 * normal(q_heads)
    return Step(feed, {"num_heads": q_heads, "kv_num_heads": kv_heads, **attributes})


def sharing(case):
    """The step as a layer takes it that reads the cache of another, and brings no keys of its own."""
    _, keys, values = case.expected()
    nothing = case.feed["key"][:, :0]
    return case.fed(key=nothing, value=nothing, past_key=keys, past_value=values)


def random_step(seed):
    """A first prompt, a continued one or a single step, with any options that ONNX Runtime takes together."""
    rng = np.random.default_rng([1, seed])

    def pick(*options):
        return options[rng.integers(len(options))]

    queries = 1 if seed % 3 == 2 else pick(2, 8, 9, 17, 33, 64, 70, 150)
    past = 0 if seed % 3 == 0 else pick(1, 15, 63, 64, 140)
    total, size, attributes = queries + past, pick(16, 32, 48, 64), {}
    shorter = rng.integers(1, total + 1, 0 if seed % 3 == 1 else pick(0, 1, 2)).tolist()
    rows = pick(None, total, total + 13)
    if rng.random() < 0.45:
        window = attributes["local_window_size"] = pick(1, 5, 16, 64, 100)
        if rng.random() < 0.5:
            attributes["sliding_window_cache"], rows = 1, window + pick(0, 1, 7, 40)
            shorter = shorter if queries == 1 else []
    elif rng.random() < 0.15:
        attributes["causal"] = 0
    attributes |= {
        "softcap": pick(0.0, 0.0, 3.0, 50.0),
        "scale": pick(0.0, 0.1),
        "rotary_interleaved": pick(0, 1),
    }
    extras = " ".join(name for name in ("positions", "bias", "sinks") if rng.random() < 0.35)
    heads, pairs = pick((1, 1), (3, 3), (4, 2), (9, 3), (12, 1)), pick(0, 8, size // 2, size // 2)
    return step(queries, [*shorter, total], rows, heads, size, pairs, pick(0, 1), extras, seed, **attributes)


def _hostile():
    """Lengths and positions that lead outside a tensor, each with words of our op's message."""
    single, prompt = step(1, [9, 4], pairs=8), step(12, [12], pairs=8)
    continued = step(5, [20], 30, pairs=8)
    sliding = step(5, [20], 8, local_window_size=6, sliding_window_cache=1)
    for case in (single, prompt, continued, sliding):
        total = case.feed["total_sequence_length"]
        for last in (-1, -2, -(2**31), total, 2**31 - 1):
            yield "seqlens_k", case.fed(seqlens_k=np.full_like(case.feed["seqlens_k"], last))
        for wrong in (0, -1, -(2**31), *([] if case is sliding else [36, 2**31 - 1])):
            yield "total_sequence_length", case.fed(total_sequence_length=np.array(wrong, np.int32))
    for case in (single, prompt, continued):
        shape = case.feed["query"].shape[:2]
        for position in (-1, -(2**63), len(case.feed["cos_cache"]), 2**32, 2**63 - 1):
            yield "position_ids", case.fed(position_ids=np.full(shape, position))
        yield "rotary positions", case.fed(sin_cache=case.feed["sin_cache"][:8])
    yield "position_ids", prompt.fed(position_ids=np.full((1, 12), 9))
    yield "seqlens_k", continued.fed(seqlens_k=np.int32([3]))
    yield "room for its window", sliding.having(local_window_size=9)


HOSTILE = list(_hostile())
