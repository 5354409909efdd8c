"""The fused back end: one `LutAttention` node for both products and the softmax between them."""

from dataclasses import dataclass, replace
from typing import Any

from onnx import TensorProto

from onnxlut.analysis.fact import value_info
from onnxlut.arithmetic.attention import MOST_FEW_QUERIES
from onnxlut.arithmetic.softmax import Method
from onnxlut.model.fragment import END, Fragment
from onnxlut.model.protos import OUR_DOMAIN, attribute
from onnxlut.ops.attention.block import Block, Step
from onnxlut.ops.attention.operand import Operand
from onnxlut.ops.attention.regrouping import fits_both
from onnxlut.ops.casts import from_float32, to_float32
from onnxlut.ops.lowering import Lowering
from onnxlut.ops.site import Site
from onnxlut.ops.softmax.custom_op import table_attributes


@dataclass
class Scores:
    """`Where(mask, scale * (q @ k) + bias, fill)`, the one form that the op takes."""

    q: Operand
    scale: float
    bias: str = ""
    mask: str = ""
    fill: float = 0.0


def lower(lowering: Lowering, site: Site, block: Block, method: Method) -> None:
    f, editor, chain = lowering.fragment(site), lowering.editor, block.chain
    frames = _Frames(f, block)
    q, k, v = (frames.operand(operand) for operand in (block.q, block.k, block.v))
    steps = [replace(step, tensor=frames.tensor(step)) for step in block.steps if step.kind != "reshape"]
    scores = scores_of(f, replace(block, q=q, steps=steps))

    perms = {"q_perm": scores.q.perm, "k_perm": k.perm, "v_perm": v.perm}
    perms |= {} if frames.regrouped else {"y_perm": block.y_perm}
    attributes: dict[str, Any] = {name: list(perm) for name, perm in perms.items() if perm}
    attributes |= {"scale": float(scores.scale), "fill": float(scores.fill), **table_attributes(method)}
    inputs = [scores.q.name, k.name, v.name, scores.bias, scores.mask, _few_queries(f, k, v)]
    while not inputs[-1]:
        inputs.pop()
    y = f.op("LutAttention", *inputs, domain=OUR_DOMAIN, **attributes)
    if frames.regrouped:
        y = _with_leading(f, y, frames.shapes[-1])
        y = f.transpose(y, *block.y_perm) if block.y_perm else y
    if chain.mixing.scale != 1:
        y = f.op("Mul", y, f.constant(chain.mixing.scale, TensorProto.FLOAT))

    output = block.last.output[0]
    nodes = f.finish({output: from_float32(f, y, block.result.element_type)})
    ops = (chain.product.node.op_type, *site.ops, chain.mixing.node.op_type)
    editor.replace(block.scope, block.last, nodes, lowering.mark(site, ops))
    editor.declare(block.scope, value_info(output, block.result))
    for consumer, count in block.shape_consumers:
        f = lowering.fragment(site)
        start, end = attribute(consumer, "start", 0), attribute(consumer, "end", END)
        shape = f.slice(_shape_after(f, block, block.steps[:count]), start, end)
        editor.replace(
            block.scope, consumer, f.finish({consumer.output[0]: shape}), lowering.mark(site, ("Shape",))
        )
    note_rounding(lowering, block)


def _few_queries(f: Fragment, k: Operand, v: Operand) -> str:
    """The float path is fast for more queries than by default, if a key's channels lie side by side."""
    adjacent = k.perm and k.perm[-2] == len(k.perm) - 1 and (not v.perm or v.perm[-1] == len(v.perm) - 1)
    return f.constant(MOST_FEW_QUERIES, TensorProto.INT64, "few_queries") if adjacent else ""


def scores_of(f: Fragment, block: Block) -> Scores:
    scores = Scores(block.q, block.q.scale * block.k.scale * block.chain.product.scale)
    steps = [step for step in block.steps if step.kind != "round"]
    for step in steps:
        _apply(f, scores, step, last=step is steps[-1])
    return scores


def note_rounding(lowering: Lowering, block: Block) -> None:
    if any(step.kind == "round" for step in block.steps):
        lowering.notice(
            "Fused attention drops the QDQ pairs on its scores and weights, and so their clipping."
        )


class _Frames:
    """A frame is one way of grouping the leading axes. The op works in the one that splits them most."""

    def __init__(self, f: Fragment, block: Block) -> None:
        self._f, self._facts = f, block.frames
        self.regrouped = len(block.frames) > 1
        self._chosen = max(range(len(block.frames)), key=lambda i: block.frames[i].rank or 0)
        # Q goes through the Reshapes too, which shows each frame with no 0 or -1 in it.
        q = _leading_in_order(f, block.q).name
        self.shapes = [f.op("Shape", q)]
        for step in (step for step in block.steps if step.kind == "reshape"):
            q = _with_leading(f, q, step.tensor)
            self.shapes.append(f.op("Shape", q))

    def operand(self, operand: Operand) -> Operand:
        f, rank = self._f, self._facts[self._chosen].rank or 0
        operand = replace(operand, name=to_float32(f, operand.name, operand.element_type))
        if not self.regrouped:
            return _with_added_axes(f, operand)
        operand = _leading_in_order(f, operand)
        swapped = operand.perm and operand.perm[-1] < operand.perm[-2]
        perm = (*range(rank - 2), rank - 1, rank - 2) if swapped else None
        return replace(operand, name=_with_leading(f, operand.name, self.shapes[self._chosen]), perm=perm)

    def tensor(self, step: Step) -> str:
        """A step's bias, mask or scale, as the op needs it."""
        f, x = self._f, step.tensor
        if not x:
            return x
        if step.fact.element_type != TensorProto.BOOL:
            x = to_float32(f, x, step.fact.element_type)
        if step.frame == self._chosen or fits_both(
            step.fact, self._facts[step.frame], self._facts[self._chosen]
        ):
            return x
        spread = f.op("Expand", x, f.concat(f.slice(self.shapes[step.frame], 0, -2), f.ints(1, 1)))
        return _with_leading(f, spread, self.shapes[self._chosen])


def _with_added_axes(f: Fragment, x: Operand) -> Operand:
    return replace(x, name=f.unsqueeze(x.name, *range(-x.added, 0)), added=0) if x.added else x


def _transposed(f: Fragment, x: Operand) -> Operand:
    return replace(x, name=f.transpose(x.name, *x.perm), perm=None) if x.perm else x


def _leading_in_order(f: Fragment, x: Operand) -> Operand:
    x = _with_added_axes(f, x)
    return _transposed(f, x) if x.perm and x.perm[:-2] != tuple(range(len(x.perm) - 2)) else x


def _with_leading(f: Fragment, x: str, shape: str) -> str:
    """`x` with its last two axes as they are, and the leading ones of `shape`."""
    return f.op("Reshape", x, f.concat(f.slice(shape, 0, -2), f.slice(f.op("Shape", x), -2, END)))


def _apply(f: Fragment, scores: Scores, step: Step, last: bool) -> None:
    number = f.constant(step.number, TensorProto.FLOAT)
    if step.kind in ("keep", "drop"):
        keep = step.tensor if step.kind == "keep" else f.op("Not", step.tensor)
        if last:
            scores.mask, scores.fill = keep, step.number
        else:  # The fill is so low that adding the score to it changes nothing.
            scores.bias = f.op("Where", keep, scores.bias or f.constant(0, TensorProto.FLOAT), number)
    elif step.kind == "floor":
        scores.bias = scores.bias and f.op("Max", scores.bias, number)
    elif step.kind in ("scale", "divide"):
        op = "Mul" if step.kind == "scale" else "Div"
        scores.scale *= step.number
        if step.tensor:
            q = scores.q if step.fact.dims in ((), (1,)) else _transposed(f, scores.q)
            scores.q = replace(q, name=f.op(op, q.name, step.tensor))
        scores.bias = scores.bias and f.op(op, scores.bias, step.tensor or number)
    else:
        bias = step.tensor if step.kind == "add" else f.op("Neg", step.tensor)
        scores.bias = f.op("Add", scores.bias, bias) if scores.bias else bias


def _shape_after(f: Fragment, block: Block, steps: list[Step]) -> str:
    """The shape that the scores would have."""

    def shape_of(operand: Operand) -> str:
        sizes = f.op("Shape", _with_added_axes(f, operand).name)
        return f.op("Gather", sizes, f.ints(*operand.perm)) if operand.perm else sizes

    def widest(a: str, b: str) -> str:
        return f.op("Where", f.op("Equal", a, f.ints(1)), b, a)

    def padded(shape: str, axes: int) -> str:
        return f.concat(f.ints(*[1] * axes), shape) if axes > 0 else shape

    q, k, frames, rank = shape_of(block.q), shape_of(block.k), _Frames(f, block), block.q.rank or 0
    shape = f.concat(widest(f.slice(q, 0, -2), f.slice(k, 0, -2)), f.slice(q, -2, -1), f.slice(k, -1, END))
    for step in steps:
        if step.kind == "reshape":
            shape = f.concat(f.slice(frames.shapes[step.frame + 1], 0, -2), f.slice(shape, -2, END))
            rank = block.frames[step.frame + 1].rank or 0
        elif step.tensor and (other := step.fact.rank):
            shape = widest(padded(shape, other - rank), padded(f.op("Shape", step.tensor), rank - other))
            rank = max(rank, other)
    return shape
