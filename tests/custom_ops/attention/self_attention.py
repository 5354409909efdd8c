"""One-node LutSelfAttention models."""

from dataclasses import asdict, dataclass, replace

import numpy as np
from onnx import TensorProto, helper

from onnxlut.arithmetic.self_attention import SelfAttention
from onnxlut.arithmetic.softmax import make_method
from tests.support import normal

INPUTS = ("q", "k", "v", "bias", "mask", "past_key", "past_value", "cos", "sin")


@dataclass
class Case:
    op: SelfAttention
    feed: dict
    outputs: tuple = ("y", "present_key", "present_value")

    def model(self):
        exp_table, sum_table = (table.entries.tolist() for table in make_method().tables)
        names = [name if name in self.feed else "" for name in INPUTS]
        attributes = asdict(self.op) | {"exp_table": exp_table, "sum_table": sum_table}
        node = helper.make_node("LutSelfAttention", names, self.outputs, domain="ai.onnxlut", **attributes)
        types = {name: TensorProto.BOOL if name == "mask" else TensorProto.FLOAT for name in INPUTS}
        inputs = [helper.make_tensor_value_info(name, types[name], None) for name in self.feed]
        outputs = [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in self.outputs]
        opsets = [helper.make_opsetid("", 17), helper.make_opsetid("ai.onnxlut", 1)]
        graph = helper.make_graph([node], "self_attention", inputs, outputs)
        return helper.make_model(graph, ir_version=8, opset_imports=opsets)

    def expected(self):
        return self.op(self.feed)[: len(self.outputs)]

    def fed(self, **arrays):
        """An array of None leaves the input out."""
        return replace(self, feed={name: x for name, x in (self.feed | arrays).items() if x is not None})

    def set(self, **attributes):
        return replace(self, op=replace(self.op, **attributes))


def usual(batch=2, tokens=3, past=5, heads=4, kv_heads=2, size=8):
    feed = {"q": normal(batch, tokens, heads * size)}
    for seed, (name, cache) in enumerate((("k", "past_key"), ("v", "past_value")), 1):
        feed[name] = normal(batch, tokens, kv_heads * size, seed=seed)
        feed[cache] = normal(batch, kv_heads, past, size, seed=seed)
    feed |= {"cos": normal(batch, 1, tokens, size), "sin": normal(batch, 1, tokens, size, seed=1)}
    return Case(SelfAttention(heads, kv_heads, size, *(0, size) * 3, size // 2, scale=0.25), feed)


def random_case(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    def broadcasting(*shape):
        return rng.standard_normal([pick(size, size, size, 1) for size in shape], np.float32)

    batch, tokens, past = pick(1, 2, 3), pick(1, 1, 2, 8, 9, 40), pick(0, 0, 3, 70, 200)
    kv_heads, size = pick(1, 2, 3), pick(2, 7, 16, 36, 64)
    heads, pairs = kv_heads * pick(1, 2, 3, 9, 11), pick(0, 1, size // 2, size // 2)
    case = usual(batch, tokens, past, heads, kv_heads, size)
    case = case.set(rotary_pairs=pairs, rotary_interleaved=pick(0, 1), fill=pick(-np.inf, -3.0))
    case = case.fed(
        **{name: broadcasting(batch, 1, tokens, 2 * pairs) if pairs else None for name in ("cos", "sin")}
    )
    if pick(False, True):
        packed = normal(batch, tokens, heads, 3 * size + 1)
        case = case.fed(q=packed, k=packed, v=packed).set(k_start=size, v_start=2 * size + 1)
        case = case.set(**{f"{letter}_stride": 3 * size + 1 for letter in "qkv"})
    if not past and pick(False, True):
        case = replace(case.fed(past_key=None, past_value=None), outputs=("y",))
    scores = (batch, heads, tokens, past + tokens)[pick(0, 0, 0, 1, 3) :]
    return case.fed(bias=pick(None, broadcasting(*scores)), mask=pick(None, broadcasting(*scores) > -0.5))


_USUAL = usual()
BAD_ATTRIBUTES = [
    ("num_heads is 0", _USUAL.set(num_heads=0)),
    ("not a multiple", _USUAL.set(kv_num_heads=3)),
    ("head_size is 0", _USUAL.set(head_size=0)),
    ("rotary_pairs is 5", _USUAL.set(rotary_pairs=5)),
    ("rotary_interleaved is 2", _USUAL.set(rotary_interleaved=2)),
    ("k_start is -1", _USUAL.set(k_start=-1)),
    ("v_stride is", _USUAL.set(v_stride=2**62)),
]
BAD_INPUTS = [
    ("Q has rank 2", _USUAL.fed(q=normal(2, 96))),
    ("K needs the shape", _USUAL.fed(k=normal(2, 2, 16))),
    ("V needs the shape", _USUAL.fed(v=normal(1, 3, 16))),
    ("heads of Q lie outside", _USUAL.set(q_start=1)),
    ("heads of K lie outside", _USUAL.set(k_stride=2**28)),
    ("need one shape", _USUAL.fed(past_value=None)),
    ("need one shape", _USUAL.fed(past_value=normal(2, 2, 4, 8))),
    ("need one shape", _USUAL.fed(past_key=normal(1, 2, 5, 8))),
    ("need one shape", _USUAL.fed(past_key=normal(2, 2, 0, 8))),
    ("cos and sin", _USUAL.fed(sin=None)),
    ("cos and sin", _USUAL.fed(cos=normal(2, 1, 3, 4))),
    ("cos and sin", _USUAL.fed(cos=normal(2, 1, 2, 8))),
    ("cos and sin", _USUAL.fed(sin=normal(3, 8))),
    ("bias and mask", _USUAL.fed(bias=normal(2, 1, 3, 7))),
    ("bias and mask", _USUAL.fed(bias=normal(1, 2, 1, 3, 8))),
    ("bias and mask", usual(batch=1).fed(mask=normal(2, 1, 3, 8) > 0)),
]
