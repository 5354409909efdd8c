"""Small language models, spelled as optimum and torch's two exporters spell them."""

from dataclasses import dataclass

import numpy as np

from tests.support import normal, parse

VOCABULARY, SIZE, END = 50, 16, 2**63 - 1


@dataclass(frozen=True)
class Family:
    heads: int = 4
    kv_heads: int = 2
    rotation: str = "halves"  # A method of `Export`, or "".
    reach: int = SIZE  # How many channels of a head rotate.
    norms: bool = False
    packed: bool = False  # One projection, with each head's Q, K and V side by side.
    window: int = 0
    cache: bool = True
    dynamo: bool = False


class Export:
    """`self.Op(inputs, attribute=...)` adds a node. An input that is not a name becomes a constant."""

    def __init__(self, family, layers=2):
        self.family, self.lines, self.weights, self.outputs = family, [], {}, []
        self.width = family.heads * SIZE
        self.inputs = ["int64[b, s] input_ids", "int64[b, t] attention_mask", "int64[b, s] position_ids"]
        self.batch, self.tokens = self.size("input_ids", 0), self.size("input_ids", 1)
        self.mask, self.tables = self.causal_mask(), self.rotary_tables()
        x = self.Gather(normal(VOCABULARY, self.width), "input_ids")
        for self.layer in range(layers):
            x = self.Add(x, self.project(self.attention(x), self.width))
        self.lines.append(f"logits = Identity({self.project(x, VOCABULARY)})")
        outputs = ", ".join([f"float[b, s, {VOCABULARY}] logits", *self.outputs])
        text = f"lm ({', '.join(self.inputs)}) => ({outputs}) {{ {'  '.join(self.lines)} }}"
        self.model = parse(text, weights=self.weights)

    def __getattr__(self, op_type):
        def add(*inputs, name=None, **attributes):
            names = [x if isinstance(x, str) else self.constant(x) for x in inputs]
            settings = ", ".join(f"{key} = {value}" for key, value in attributes.items())
            name = name or f"v{len(self.lines)}"
            self.lines.append(f"{name} = {op_type}{f'<{settings}>' if settings else ''}({', '.join(names)})")
            return name

        return add

    def constant(self, value):
        value = np.asarray(value)
        name = f"c{len(self.weights)}"
        self.weights[name] = value.astype(np.float32) if value.dtype.kind == "f" else value
        return name

    def size(self, x, axis):
        return self.Unsqueeze(self.Gather(self.Shape(x), axis), [0])

    def reshape(self, x, *sizes):
        return self.Reshape(x, self.Concat(*(n if isinstance(n, str) else [n] for n in sizes), axis=0))

    def channels(self, x, start, end=END, step=1):
        return self.Slice(x, [start], [end], [3], [step])

    def project(self, x, width):
        return self.MatMul(x, normal(self.width, width, seed=len(self.lines), scale=self.width**-0.5))

    def causal_mask(self):
        total, tokens = self.Gather(self.Shape("attention_mask"), 1), self.Squeeze(self.tokens)
        queries = self.Unsqueeze(self.Range(self.Sub(total, tokens), total, 1), [1])
        behind = self.Sub(queries, self.Range(0, total, 1))
        seen = self.And(self.GreaterOrEqual(behind, 0), self.Less(behind, self.family.window or END))
        return self.And(seen, self.Unsqueeze(self.Cast("attention_mask", to=9), [1, 2]))

    def rotary_tables(self):
        pairs = self.family.reach // 2
        frequencies = 100.0 ** -(np.arange(pairs) / pairs)
        angles = self.Mul(self.Unsqueeze(self.Cast("position_ids", to=1), [2]), frequencies)
        if self.family.rotation == "halves":
            angles = self.Concat(angles, angles, axis=-1)
        elif self.family.rotation == "neighbours":
            angles = self.Gather(angles, np.arange(pairs).repeat(2), axis=2)
        return self.Cos(angles), self.Sin(angles)

    def halves(self, x, cos, sin):
        half = self.family.reach // 2
        turned = self.Concat(self.Neg(self.channels(x, half)), self.channels(x, 0, half), axis=-1)
        return self.Add(self.Mul(x, cos), self.Mul(turned, sin))

    def woven(self, even, odd):
        pairs = self.Concat(self.Unsqueeze(even, [-1]), self.Unsqueeze(odd, [-1]), axis=-1)
        return self.reshape(pairs, *(self.size(pairs, axis) for axis in range(3)), -1)

    def neighbours(self, x, cos, sin):
        turned = self.woven(self.Neg(self.channels(x, 1, step=2)), self.channels(x, 0, step=2))
        return self.Add(self.Mul(cos, x), self.Mul(turned, sin))

    def complex_product(self, a, b, cos, sin):
        return self.Sub(self.Mul(a, cos), self.Mul(b, sin)), self.Add(self.Mul(a, sin), self.Mul(b, cos))

    def complex_halves(self, x, cos, sin):
        a, b = self.channels(x, 0, self.family.reach // 2), self.channels(x, self.family.reach // 2)
        return self.Concat(*self.complex_product(a, b, cos, sin), axis=3)

    def complex_neighbours(self, x, cos, sin):
        a, b = self.channels(x, 0, step=2), self.channels(x, 1, step=2)
        return self.woven(*self.complex_product(a, b, cos, sin))

    def rotate(self, x, role):
        family, tables = self.family, [self.Unsqueeze(table, [1]) for table in self.tables]
        if not family.rotation:
            return x
        if family.reach == SIZE:
            return getattr(self, family.rotation)(x, *tables)
        turned = getattr(self, family.rotation)(self.channels(x, 0, family.reach), *tables)
        return self.Concat(turned, self.channels(x, family.reach), axis=-1)

    def split_heads(self, x, heads, size=SIZE, norm=False):
        x = self.reshape(self.project(x, heads * size), self.size(x, 0), self.size(x, 1), -1, size)
        if norm:
            root = self.Sqrt(self.Add(self.ReduceMean(self.Pow(x, 2.0), axes=[-1]), 1e-6))
            x = self.Mul(1 + normal(SIZE, scale=0.1), self.Mul(x, self.Div(1.0, root)))
        return self.Transpose(x, perm=[0, 2, 1, 3])

    def cached(self, x, role):
        if not self.family.cache:
            return x
        past, present = f"past_{role}{self.layer}", f"present_{role}{self.layer}"
        self.inputs.append(f"float[b, {self.family.kv_heads}, p, {SIZE}] {past}")
        self.outputs.append(f"float[b, {self.family.kv_heads}, t, {SIZE}] {present}")
        return self.Concat(past, x, axis=-2, name=present)

    def repeated(self, x):
        heads, kv_heads = self.family.heads, self.family.kv_heads
        if heads == kv_heads:
            return x
        batch, keys = self.size(x, 0), self.size(x, 2)
        sizes = self.Concat(batch, [kv_heads, heads // kv_heads], keys, [SIZE], axis=0)
        return self.reshape(self.Expand(self.Unsqueeze(x, [2]), sizes), batch, heads, keys, SIZE)

    def attention(self, x):
        family = self.family
        if family.packed:
            packed = self.split_heads(x, family.heads, 3 * SIZE)
            q, k, v = (self.channels(packed, i * SIZE, (i + 1) * SIZE) for i in range(3))
        else:
            q, k = (self.split_heads(x, n, norm=family.norms) for n in (family.heads, family.kv_heads))
            v = self.split_heads(x, family.kv_heads)
        q, k = self.rotate(q, "query"), self.rotate(k, "key")
        k, v = self.repeated(self.cached(k, "key")), self.repeated(self.cached(v, "value"))
        keys = self.size(k, 2)
        if family.dynamo:
            swapped = self.Transpose(self.reshape(k, -1, keys, SIZE), perm=[0, 2, 1])
            k = self.reshape(swapped, self.size(k, 0), family.heads, SIZE, keys)
        else:
            k = self.Transpose(k, perm=[0, 1, 3, 2])
        bias = self.Where(self.Slice(self.mask, [0], keys, [3]), 0.0, -np.inf)
        weights = self.Softmax(self.Add(self.MatMul(self.Mul(q, 0.5), self.Mul(k, 0.5)), bias))
        y = self.MatMul(self.Where(self.IsNaN(weights), 0.0, weights), v)
        return self.reshape(self.Transpose(y, perm=[0, 2, 1, 3]), self.size(x, 0), self.size(x, 1), -1)


def feed(model, batch, tokens, past):
    """Every sequence but the first is padded on the left."""
    mask = (np.arange(past + tokens) >= 2 * np.arange(batch)[:, None]).astype(np.int64)
    ids = np.random.default_rng(tokens).integers(0, VOCABULARY, (batch, tokens))
    arrays = {
        "input_ids": ids,
        "attention_mask": mask,
        "position_ids": (mask.cumsum(1) - 1).clip(0)[:, past:],
    }
    for seed, info in enumerate(model.graph.input[3:]):
        heads = info.type.tensor_type.shape.dim[1].dim_value
        arrays[info.name] = normal(batch, heads, past, SIZE, seed=seed)
    return arrays
