"""Seeded random models that ONNX Runtime runs at several input sizes.

A model grows by one step at a time, and a step stays only if the model still runs.
"""

import random
import re
from dataclasses import dataclass, field

import numpy as np
import onnx
import onnxruntime as ort

import onnxlut
from onnxlut.runtime.sessions import quiet_options
from tests.support import normal, parse

END = 2**63 - 1
# In a step, X and Z are earlier values and Y is the result. Other names that start with _ are its own.
# (a|b) is a choice, AXIS and RANK are X's, [[1, 2]] is a constant, and W(4, 8) is a weight.
# LAST and CHANNELS are X's sizes on its last axis and on axis 1.
LAYOUTS = [
    "Y = Transpose(X)",
    "Y = Transpose<perm = [0, 2, 1]>(X)",
    "Y = Flatten<axis = AXIS>(X)",
    "Y = Unsqueeze(X, [[AXIS]])",
    "Y = Squeeze(X, [[AXIS]])",
    "Y = Reshape(X, [[(0, -1|-1, LAST|0, 0, 2, -1|0, -1, 2|-1|1, 0, -1)]])",
    "Y = Concat<axis = AXIS>(X, (X|Z))",
    "Y, _b = Split<axis = AXIS>(X)",
    "_a, Y = Split<axis = -1>(X, [[(2, 6|3, 5|1, 3)]])",
    f"Y = Slice(X, [[(0|1|-2|-99|99)]], [[(-1|2|5|{END}|2147483647|-99)]], [[AXIS]], [[(1|1|2|-1|-2)]])",
    f"Y = Slice(X, [[-1]], [[({END}|-{END})]], [[AXIS]], [[-1]])",
    "Y = Gather<axis = AXIS>(X, [[(0|0, -1, 0)]])",
    "Y = Pad(X, [[(0, 1, 0, 0, 2, 0|0, 0, -1, 0, 0, 2|1, 0, 0, 1)]])",
    "Y = Tile(X, [[(1, 2, 1|2, 1|1, 1, 1, 2)]])",
    "Y = Expand(X, [[(2, 1, 1, 1|1|1, 3, 1)]])",
    "Y = DepthToSpace<blocksize = 2>(X)",
    "Y, _i = TopK<axis = AXIS>(X, [[(1|2)]])",
]
ON_SHAPES = [
    "_s = Shape(Z) Y = Expand(X, _s)",
    "_s = Shape(X) _r = Reshape(X, [[-1]]) Y = Reshape(_r, _s)",
    "_s = Shape<end = (1|2|-1)>(X) _t = Concat<axis = 0>(_s, [[-1]]) Y = Reshape(X, _t)",
    "_s = Shape<start = -1>(X) _t = Concat<axis = 0>([[-1]], _s) Y = Reshape(X, _t)",
    "_s = Shape(X) _t = (Add|Sub|Mul|Div|Min|Max|Mod)(_s, [[(1|2|3)]]) Y = ConstantOfShape(_t)",
    "_s = Shape(X) _t = Div(_s, [[2]]) _u = Mul(_t, [[2]]) Y = ConstantOfShape(_u)",
    "_s = Shape(Z) _n = Gather(_s, [[(0|1|-1)]]) Y = Slice(X, [[0]], _n, [[AXIS]])",
    "_s = Shape(Z) _n = Gather(_s, [[(0|1|-1)]]) _m = Neg(_n) Y = Slice(X, _m, [[99]], [[AXIS]])",
    "_s = Shape(X) _e = Equal(_s, [[(-1|1|2)]]) _t = Where(_e, [[3]], _s) Y = ConstantOfShape(_t)",
    "_s = Size(X) _r = Range([[(0|1)]], _s, [[(1|2)]]) Y = Cast<to = 1>(_r)",
    "_s = Shape<start = -1>(X) _n = Cast<to = 1>(_s) Y = Mul(X, _n)",
]
_WINDOWS = [
    "(Max|Average|Lp)Pool<kernel_shape = [(2|3)], strides = [(1|2|3|4)], pads = [(0, 0|1, 1)]>(_x)",
    "(Max|Average)Pool<kernel_shape = [(2|3)], strides = [(2|3)], pads = [1, 1], ceil_mode = 1>(_x)",
    'MaxPool<kernel_shape = [2], dilations = [2], strides = [(1|2)], auto_pad = "SAME_UPPER">(_x)',
    '(Max|Average)Pool<kernel_shape = [(2|3)], strides = [(1|4)], auto_pad = "(SAME_LOWER|VALID)">(_x)',
    "Conv<strides = [(1|2)], pads = [(0, 0|1, 2)], dilations = [(1|2)]>(_x, W(4, CHANNELS, (1|3)))",
    """ConvTranspose<strides = [2], output_padding = [(0|1)], auto_pad = "(SAME_UPPER|NOTSET)">
    (_x, W(CHANNELS, 2, 3))""",
    'Resize<mode = "linear">(_x, , [[1.0, 1.0, (0.7|0.9|1.3|2.0|0.5)]])',
    "Global(Average|Max)Pool(_x)",
]
# On another rank, some of these end the process.
WINDOWS = [f"_x = Reshape(X, [[0, 0, -1]]) Y = {node}" for node in _WINDOWS]
ARITHMETIC = [
    "Y = (Add|Mul|Sub|Max)(X, Z)",
    "Y = (Tanh|Sigmoid|Erf|Relu|Softplus)(X)",
    "Y = Softmax<axis = (AXIS|-1)>(X)",
    "Y = Softmax<axis = (AXIS|-1)>(X)",
    "_e = Exp(X) _s = ReduceSum(_e, [[AXIS]]) Y = Div(_e, _s)",
    "Y = Reduce(Mean|Mean|Max|L2)<axes = [AXIS], keepdims = (0|1)>(X)",
    "Y = MatMul(X, W(LAST, (8|10)))",
    "_p = MatMul(X, W(LAST, 8)) _b = Add(_p, W(8)) Y = Relu(_b)",
    "Y = Gemm<transB = 1>(X, W(8, LAST))",
    "Y = LayerNormalization<epsilon = 0.1>(X, W(LAST))",
    "Y = InstanceNormalization<epsilon = 0.1>(X, W(CHANNELS), W(CHANNELS))",
    "_k = Transpose<perm = [0, 2, 1]>((X|Z)) _s = MatMul(X, _k) _p = Softmax(_s) Y = MatMul(_p, (X|Z))",
    'Y = Einsum<equation = "(abc,adc->abd|...c,...c->...)">(X, Z)',
    "Y = com.microsoft.(Gelu|FastGelu)(X)",
    "Y = com.microsoft.FusedMatMul<transB = 1>(X, X)",
    "Y = com.microsoft.MultiHeadAttention<num_heads = 2>(X, Z, Z)",
]
_TURN = "(_i, _go, _h) => (_on, _n, _all) { _on = Identity(_go) INNER(_h, _n) _all = Neg(_h) }"
_LOOP = "_m = Squeeze([[(1|2)]]) _yes = Cast<to = 9>(_m) "
_TYPED = _TURN.replace("_i, _go, _h", "int64 _i, bool _go, float[] _h")
NESTED = [
    """_s = Size(X) _l = Squeeze([[(30|100)]]) _c = Less(_s, _l)
    Y = If(_c) <then_branch = _a () => (_p) { INNER(X, _p) },
    else_branch = _b () => (_q) { INNER(X, _q) }>""",
    f"{_LOOP} Y, _o = Loop(_m, _yes, X) <body = _b {_TYPED}>",
    f"{_LOOP} _o, Y = Loop(_m, _yes, X) <body = _b {_TYPED}>",
    "Y = Scan(X) <num_scan_inputs = 1, body = _b (float[] _h) => (_n) { INNER(_h, _n) }>",
    "Y = local.FUNCTION((X|Z))",
    "Y = local.FUNCTION((X|Z))",
    "_s = SplitToSequence<axis = AXIS>(X) _t = SequenceInsert(_s, Z) Y = SequenceAt(_t, [[(0|-1)]])",
    "_s = SequenceConstruct(X, (X|Z)) Y = ConcatFromSequence<axis = AXIS, new_axis = (0|1)>(_s)",
]
FLAT = [*LAYOUTS, *ON_SHAPES, *WINDOWS, *ARITHMETIC]
_MOST_ELEMENTS = 20_000


def run_unoptimized(model, feeds):
    """For each feed, every output by name."""
    options = quiet_options()
    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxlut.session(model, threads=1, options=options)
    names = [output.name for output in session.get_outputs()]
    return [dict(zip(names, session.run(None, feed), strict=True)) for feed in feeds]


@dataclass
class Graph:
    """Its input has one size in each of `feeds`. `values` holds what each step gave for the first."""

    seed: int
    dims: list
    feeds: list
    steps: list = field(default_factory=list)
    functions: list = field(default_factory=list)
    constants: dict = field(default_factory=dict)
    values: dict = field(default_factory=dict)

    def __post_init__(self):
        self._random, self._count = random.Random(self.seed), 0
        self.values["x"] = self.feeds[0]["x"]

    def model(self, outputs, dims=None):
        imports = '<domain: "local", opset_import: ["": 17, "com.microsoft": 1]>'
        text = f"g (float[{', '.join(map(str, dims or self.dims))}] x) => ({', '.join(outputs)})"
        text += " {\n" + "\n".join(self.steps) + "}" + "".join(f"\n{imports} {f}" for f in self.functions)
        used = {name: value for name, value in self.constants.items() if re.search(rf"\b{name}\b", text)}
        return parse(text, weights=used, domains=["com.microsoft", "local"])

    def grow(self, steps, templates):
        for _ in range(8 * steps):
            if len(self.steps) == steps:
                break
            names, y, functions = list(self.values), f"v{len(self.steps)}", self.functions[:]
            x = self._random.choice(names[-2:] if self._random.random() < 0.7 else names)
            self.steps.append(self._fill(self._random.choice(templates), x, self._random.choice(names), y, x))
            model = self.model([y])
            try:
                results = [outputs[y] for outputs in run_unoptimized(model, self.feeds)]
            except Exception:
                results = []
            if results and all(r.ndim and 0 < r.size < _MOST_ELEMENTS and abs(r).max() < 50 for r in results):
                self.values[y] = results[0]
            else:
                self.steps.pop()
                self.functions = functions
        return self

    def _fill(self, template, x, z, y, like, in_function=False):
        self._count += 1
        shape, choose, nodes = self.values[like].shape, self._random.choice, []
        text = re.sub(r"\b_(?=[a-z])", f"t{self._count}_", template)
        while found := re.search(r"\(([^()]*\|[^()]*)\)", text):
            text = text[: found.start()] + choose(found[1].split("|")) + text[found.end() :]
        words = {"X": x, "Z": z, "Y": y, "LAST": shape[-1], "CHANNELS": shape[:2][-1]}
        words["AXIS"] = self._random.randrange(-len(shape), len(shape))
        text = re.sub(r"\b[A-Z]+\b", lambda word: str(words.get(word[0], word[0])), text)

        def constant(value):
            name = f"c{self._count}_{len(nodes)}"
            kind, numbers = "int64" if value.dtype == np.int64 else "float", str(value.ravel().tolist())[1:-1]
            nodes.append(f"{name} = Constant<value = {kind}{list(value.shape)} {{{numbers}}}>() ")
            self.constants |= {} if in_function else {name: value}
            return name

        def weight(sizes):
            return constant(normal(*sizes, seed=self._count, scale=max(sizes) ** -0.5))

        def listed(numbers):
            return constant(np.array(numbers.split(","), np.float32 if "." in numbers else np.int64))

        text = re.sub(r"\[\[(.*?)\]\]", lambda m: listed(m[1]), text)
        text = re.sub(r"\bW\((.*?)\)", lambda m: weight([*map(int, m[1].split(","))]), text)
        text = re.sub(r"INNER\((\w+), (\w+)\)", lambda m: self._fill(choose(FLAT), m[1], z, m[2], like), text)
        if "FUNCTION" in text:
            if not self.functions or self._random.random() < 0.5:
                first = self._fill(choose(FLAT), "p", "p", "q", like, True)
                second = self._fill(choose(ARITHMETIC), "q", "p", "r", like, True)
                self.functions.append(f"F{len(self.functions)} (p) => (r) {{ {first} {second} }}")
            text = text.replace("FUNCTION", f"F{len(self.functions) - 1}")
        return "".join(nodes) * in_function + text


def random_graph(seed, steps, templates, dynamic=0.5):
    """Each axis of its input is dynamic with this probability, and has a name or none."""
    rng = random.Random(seed)
    first = [rng.choice(sizes) for sizes in ((1, 2), (3, 4, 6), (5, 8, 10))]
    dims = [
        rng.choice([name, name, "?"]) if rng.random() < dynamic else n
        for name, n in zip("abc", first, strict=True)
    ]
    others = [
        [n if n == dim else rng.choice([1, n + 1, 2 * n]) for dim, n in zip(dims, first, strict=True)]
        for _ in "ab"
    ]
    feeds = [{"x": normal(*shape, seed=seed)} for shape in (first, *others)]
    return Graph(seed, dims, feeds).grow(steps, templates)


def with_records(model):
    """With the shapes that ONNX infers recorded in it, as an exporter leaves them."""
    return onnx.shape_inference.infer_shapes(model, data_prop=True)
