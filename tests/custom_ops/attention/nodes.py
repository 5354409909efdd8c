"""One-node LutAttention models, and what the NumPy model says that they give."""

from dataclasses import dataclass, field

import numpy as np
from onnx import TensorProto, helper

import onnxlut
from onnxlut.arithmetic.attention import attention
from onnxlut.arithmetic.softmax import make_method
from onnxlut.runtime.sessions import quiet_options

INPUTS = ("q", "k", "v", "bias", "mask", "few_queries")
TYPES = dict.fromkeys(INPUTS, TensorProto.FLOAT) | {
    "mask": TensorProto.BOOL,
    "few_queries": TensorProto.INT64,
}


@dataclass
class Case:
    """Inputs as the products see them: [..., Lq, D], [..., D, Lk] and [..., Lk, Dv]."""

    q: np.ndarray
    k: np.ndarray
    v: np.ndarray
    bias: np.ndarray | None = None
    mask: np.ndarray | None = None
    scale: float = 0.25
    fill: float = -np.inf
    perms: dict = field(default_factory=dict)
    few_queries: int | None = None

    def feeds(self):
        """The inputs as stored, before the op's permutations."""
        given = {name: np.asarray(x) for name in INPUTS if (x := getattr(self, name)) is not None}
        for name, perm in self.perms.items():
            if name != "y":
                given[name] = given[name].transpose(np.argsort(perm))
        return {
            name: np.array(x, helper.tensor_dtype_to_np_dtype(TYPES[name]), order="C")
            for name, x in given.items()
        }

    def model(self, **overrides):
        """An override of None leaves the attribute out."""
        exp_table, sum_table = (table.entries.tolist() for table in make_method().tables)
        attributes = {"scale": self.scale, "fill": self.fill, "exp_table": exp_table, "sum_table": sum_table}
        attributes |= {f"{name}_perm": list(perm) for name, perm in self.perms.items()} | overrides
        names = [name if getattr(self, name) is not None else "" for name in INPUTS]
        while not names[-1]:
            names.pop()
        node = helper.make_node("LutAttention", names, ["y"], domain="ai.onnxlut", **attributes)
        inputs = [helper.make_tensor_value_info(name, TYPES[name], None) for name in names if name]
        output = helper.make_tensor_value_info("y", TensorProto.FLOAT, None)
        graph = helper.make_graph([node], "attention", inputs, [output])
        opsets = [helper.make_opsetid("", 17), helper.make_opsetid("ai.onnxlut", 1)]
        return helper.make_model(graph, ir_version=8, opset_imports=opsets)

    def run(self, threads=1, **overrides):
        session = onnxlut.session(self.model(**overrides), threads, options=quiet_options())
        return session.run(None, self.feeds())[0]

    def expected(self):
        settings = {"scale": self.scale, "fill": self.fill}
        settings |= {} if self.few_queries is None else {"few_queries": self.few_queries}
        y = attention(self.q, self.k, self.v, self.bias, self.mask, **settings)
        return y.transpose(self.perms.get("y", range(y.ndim)))

    def exact(self):
        """Plain attention, with float32's rounding of the biased scores."""
        scores = (self.scale * (self.q.astype(float) @ self.k)).astype(np.float32)
        if self.bias is not None:
            scores = scores + np.float32(self.bias)
        if self.mask is not None:
            scores = np.where(self.mask, scores, np.float32(self.fill))
        top = scores.max(-1, keepdims=True, initial=np.finfo(np.float32).min)
        weights = np.exp(scores.astype(float) - top)
        return weights / np.maximum(weights.sum(-1, keepdims=True), 1) @ self.v


def normal(queries, keys, depth=32, width=32, heads=(2,), seed=0, **rest):
    rng = np.random.default_rng(seed)
    shapes = (queries, depth), (depth, keys), (keys, width)
    return Case(*(rng.standard_normal((*heads, *shape), np.float32) for shape in shapes), **rest)


def assert_same_bits(actual, expected):
    """Processors differ in the NaN that they make, so any NaN matches any other."""
    assert actual.shape == expected.shape
    assert actual.dtype == expected.dtype == np.float32
    bits = [np.where(np.isnan(x), np.float32(np.nan), x).view(np.uint32) for x in (actual, expected)]
    np.testing.assert_array_equal(*bits)


def sqnr(exact, actual):
    return 10 * np.log10(np.sum(exact**2) / max(np.sum((exact - actual) ** 2), 1e-300))
