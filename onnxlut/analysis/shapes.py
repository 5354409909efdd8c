"""Shapes that ONNX's inference misses: those with symbols, and those of ops from other domains."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from onnx import NodeProto

from onnxlut.analysis.fact import MOST_ENTRIES, Fact
from onnxlut.analysis.layouts import cut
from onnxlut.analysis.sizes import Dims, Size, broadcast, product, total, unknown
from onnxlut.model.protos import attribute

Rule = Callable[[NodeProto, Sequence[Fact]], Dims | None]

_ELEMENTWISE = "Add Sub Mul Div Pow Mod Max Min Sum Where And Or"
_COMPARISONS = "Equal Less Greater LessOrEqual GreaterOrEqual"
_CONVERTING = "Cast CastLike QuantizeLinear DynamicQuantizeLinear QLinearSoftmax"
_SAME_SHAPE = """
    Identity Dropout Clip Neg Not Exp Erf Sqrt Tanh Relu Sigmoid Reciprocal Softmax LutSoftmax Gelu FastGelu
    BiasGelu QuickGelu RotaryEmbedding DequantizeLinear LayerNormalization SimplifiedLayerNormalization
    SkipLayerNormalization SkipSimplifiedLayerNormalization GroupNormalization MeanVarianceNormalization"""
_EMBEDDINGS = "EmbedLayerNormalization QEmbedLayerNormalization"
_ATTENTION = "Attention QAttention MultiHeadAttention GroupQueryAttention"
_PRODUCTS = "MatMul MatMulIntegerToFloat DynamicQuantizeMatMul"
_KEEP_TYPE = {
    *f"{_ELEMENTWISE} {_SAME_SHAPE} {_EMBEDDINGS} {_ATTENTION} {_PRODUCTS}".split(),
    *("FusedMatMul", "MatMulNBits", "Gemm", "Einsum", "Conv", "Reshape", "Transpose", "Flatten", "Squeeze"),
    *("Unsqueeze", "Expand", "Slice", "Split", "Concat", "Gather", "ReduceMax", "ReduceSum"),
    "LutSelfAttention",
}


def keeps_type(node: NodeProto) -> bool:
    """Whether the node's floating-point inputs and its first output have one type."""
    return node.op_type in _KEEP_TYPE


def axes_of(node: NodeProto, inputs: Sequence[Fact]) -> list[int] | None:
    """The `axes` of a node: an attribute in old opsets, input 1 in new ones. None if not constant."""
    return inputs[1].ints if len(inputs) > 1 and node.input[1] else list(attribute(node, "axes", []))


def entries_of(fact: Fact) -> tuple[Size, ...] | None:
    """Those of a small tensor of integers, with None for each that is unknown."""
    if fact.entries is not None or not fact.has_at_most(MOST_ENTRIES):
        return fact.entries
    return (None,) * int(product(fact.dims or ()) or 0)


def _sizes(fact: Fact) -> Dims | None:
    entries = entries_of(fact)
    return entries and tuple(None if isinstance(size, int) and size < 0 else size for size in entries)


def reshaped(node: NodeProto, before: Dims | None, shape: Fact) -> Dims | None:
    if (target := entries_of(shape)) is None:
        return None
    if not attribute(node, "allowzero", 0):
        target = tuple((before[axis] if before else None) if n == 0 else n for axis, n in enumerate(target))
    rest = None if before is None else product(before, over=[size for size in target if size != -1])
    return tuple(rest if size == -1 else size for size in target)


def _flatten(node: NodeProto, inputs: Sequence[Fact]) -> Dims | None:
    dims, axis = inputs[0].dims, attribute(node, "axis", 1)
    return (None, None) if dims is None else (product(dims[:axis]), product(dims[axis:]))


def _concat(node: NodeProto, inputs: Sequence[Fact]) -> Dims | None:
    """ONNX Runtime lets an empty input have any shape, so only sizes that all inputs have are kept."""
    if None in (fact.dims for fact in inputs):
        return next(((None,) * fact.rank for fact in inputs if fact.rank), None)
    columns = list(zip(*(fact.dims or () for fact in inputs), strict=True))
    joined = attribute(node, "axis", 0) % len(columns)
    return tuple(total(c) if i == joined else c[0] if len({*c}) == 1 else None for i, c in enumerate(columns))


def _slice(node: NodeProto, inputs: Sequence[Fact]) -> Dims | None:
    def operand(name: str, slot: int, default: Sequence[int] = ()) -> Sequence[Any] | None:
        given = any(node.input[slot : slot + 1])
        return entries_of(inputs[slot]) if given else attribute(node, name, list(default))

    if (dims := inputs[0].dims) is None:
        return None
    starts, ends = operand("starts", 1), operand("ends", 2)
    count = len(starts or ())
    axes, steps = operand("axes", 3, range(count)), operand("steps", 4, [1] * count)
    if not (starts and ends and steps and axes and all(isinstance(axis, int) for axis in axes)):
        return (None,) * len(dims)
    sizes = list(dims)
    for axis, *bounds in zip(axes, starts, ends, steps, strict=True):
        sizes[axis] = _sliced(dims[axis], *bounds)
    return tuple(sizes)


def _sliced(size: Size, start: Size, end: Size, step: Size) -> Size:
    if isinstance(size, int) and isinstance(start, int) and isinstance(end, int) and isinstance(step, int):
        return len(range(size)[cut(size, start, end, step)])
    if (start, step) == (0, 1) and (end == size or (isinstance(end, int) and end >= 2**31 - 1)):
        return size
    return None if None in (size, start, end, step) else unknown("slice", size, start, end, step)


def _range(node: NodeProto, inputs: Sequence[Fact]) -> Dims | None:
    start, limit, step = ((fact.entries or [None])[0] for fact in inputs)
    if isinstance(start, int) and isinstance(limit, int) and isinstance(step, int):
        return (len(range(start, limit, step)),)
    return (limit if (start, step) == (0, 1) and isinstance(limit, str) else None,)


def _product(a: Dims | None, b: Dims | None) -> Dims | None:
    if not a or not b or min(len(a), len(b)) < 2:
        return None
    return (*(broadcast([a[:-2], b[:-2]]) or ()), a[-2], b[-1])


def _transposing_product(node: NodeProto, inputs: Sequence[Fact]) -> Dims | None:
    dims = _product(inputs[0].dims, inputs[1].dims)
    transposes = any(entry.i for entry in node.attribute if entry.name.startswith("trans"))
    return (None,) * len(dims) if dims and transposes else dims


def einsum(node: NodeProto, inputs: Sequence[Fact]) -> Dims | None:
    """A letter's sizes broadcast. ONNX's inference takes the first of them, even if that is 1."""
    equation = attribute(node, "equation", b"").decode().replace(" ", "").replace("...", ".")
    operands, arrow, result = equation.partition("->")
    if not arrow:
        result = "." + "".join(sorted(c for c in operands if c.isalpha() and operands.count(c) == 1))
    sizes: dict[str, list[Dims | None]] = defaultdict(list)
    for term, fact in zip(operands.split(","), inputs, strict=True):
        before, dot, after = term.partition(".")
        dims = (None,) * len(before + after) if fact.dims is None else fact.dims
        end = len(dims) - len(after)
        for letter, size in zip(before + after, dims[: len(before)] + dims[end:], strict=True):
            sizes[letter].append((size,))
        sizes["."].append(fact.dims and dims[len(before) : end] if dot else ())
    parts = [broadcast(sizes[letter]) for letter in result]
    return None if None in parts else tuple(size for part in parts for size in part or ())


def _sequence(leading: Fact, width: Size) -> Dims:
    return (*(leading.dims if leading.dims and len(leading.dims) > 1 else (None, None))[:2], width)


_ROWS: tuple[tuple[str, Rule], ...] = (
    (f"{_SAME_SHAPE} {_CONVERTING}", lambda _, x: x[0].dims),
    (f"{_ELEMENTWISE} {_COMPARISONS}", lambda _, x: broadcast([fact.dims for fact in x])),
    ("QLinearAdd QLinearMul", lambda _, x: broadcast([x[0].dims, x[3].dims])),
    (f"{_PRODUCTS} MatMulInteger", lambda _, x: _product(x[0].dims, x[1].dims)),
    ("QLinearMatMul", lambda _, x: _product(x[0].dims, x[3].dims)),
    ("FusedMatMul", _transposing_product),
    ("MatMulNBits", lambda node, x: x[0].dims and (*x[0].dims[:-1], attribute(node, "N", 0) or None)),
    (_EMBEDDINGS, lambda _, x: _sequence(x[0], x[2].size(1))),
    (_ATTENTION, lambda node, x: _sequence(x[0], None) if node.domain else None),
    ("LutSelfAttention", lambda n, x: _sequence(x[0], attribute(n, "num_heads") * attribute(n, "head_size"))),
    ("Expand", lambda _, x: broadcast([x[0].dims, _sizes(x[1])])),
    ("ConstantOfShape", lambda _, x: _sizes(x[0])),
    ("Reshape", lambda node, x: reshaped(node, x[0].dims, x[1])),
    ("Flatten", _flatten),
    ("Concat", _concat),
    ("Slice", _slice),
    ("Range", _range),
    ("Transpose", lambda node, _: (None,) * len(attribute(node, "perm", [])) or None),
)
RULES = {op_type: rule for op_types, rule in _ROWS for op_type in op_types.split()}
