"""The fused back end: one `LutAttention` node for both products and the softmax between them."""

from dataclasses import dataclass, replace
from typing import Any

from onnx import TensorProto

from onnxlut.arithmetic.softmax import Method
from onnxlut.model.facts import value_info
from onnxlut.model.fragment import END, Fragment
from onnxlut.model.protos import OUR_DOMAIN, attribute
from onnxlut.ops.attention.block import Block, Step
from onnxlut.ops.attention.operand import Operand
from onnxlut.ops.casts import from_float32, to_float32
from onnxlut.ops.lowering import Lowering
from onnxlut.ops.site import Site
from onnxlut.ops.softmax.custom_op import table_attributes


@dataclass
class _Scores:
    """`Where(mask, scale * (q @ k) + bias, fill)`, the one form that the op takes."""

    q: str
    scale: float
    bias: str = ""
    mask: str = ""
    fill: float = 0.0


def lower(lowering: Lowering, site: Site, block: Block, method: Method) -> None:
    f, editor = lowering.fragment(site), lowering.editor
    q, k, v = (_prepared(f, block, operand) for operand in (block.q, block.k, block.v))
    scores = _Scores(q.name, q.scale * k.scale)
    for step in block.steps:
        _apply(f, scores, step, last=step is block.steps[-1])

    perms = {"q_perm": q.perm, "k_perm": k.perm, "v_perm": v.perm, "y_perm": block.y_perm}
    attributes: dict[str, Any] = {name: list(perm) for name, perm in perms.items() if perm}
    attributes |= {"scale": float(scores.scale), "fill": float(scores.fill), **table_attributes(method)}
    masks = [scores.bias, scores.mask] if scores.mask else [scores.bias] if scores.bias else []
    y = f.op("LutAttention", scores.q, k.name, v.name, *masks, domain=OUR_DOMAIN, **attributes)
    if block.regroup:
        y = _with_leading(f, y, f.op("Shape", block.q.name))

    output = block.last.output[0]
    nodes = f.finish({output: from_float32(f, y, block.result.element_type)})
    editor.replace(block.scope, block.last, nodes, lowering.mark(site, ("MatMul", *site.ops, "MatMul")))
    editor.declare(block.scope, value_info(output, block.result))
    for reader in block.shape_readers:
        f = lowering.fragment(site)
        start, end = attribute(reader, "start", 0), attribute(reader, "end", END)
        shape = f.slice(_product_shape(f, block), start, end)
        editor.replace(
            block.scope, reader, f.finish({reader.output[0]: shape}), lowering.mark(site, ("Shape",))
        )


def _prepared(f: Fragment, block: Block, operand: Operand) -> Operand:
    name = to_float32(f, operand.name, operand.element_type)
    if block.regroup is None:
        return replace(operand, name=name)
    perm = None
    if operand.perm and operand.perm[-1] < operand.perm[-2]:
        rank = block.regroup.rank
        perm = (*range(rank - 2), rank - 1, rank - 2)
    return replace(operand, name=_with_leading(f, name, block.regroup.shape), perm=perm)


def _with_leading(f: Fragment, x: str, shape: str) -> str:
    """`x` with its last two axes as they are, and the leading ones of `shape`."""
    return f.op("Reshape", x, f.concat(f.slice(shape, 0, -2), f.slice(f.op("Shape", x), -2, END)))


def _apply(f: Fragment, scores: _Scores, step: Step, last: bool) -> None:
    number = f.constant(step.number, TensorProto.FLOAT)
    if step.kind in ("keep", "drop"):
        keep = step.tensor if step.kind == "keep" else f.op("Not", step.tensor)
        if last:
            scores.mask, scores.fill = keep, step.number
        else:  # The fill is so low that adding the score to it changes nothing.
            scores.bias = f.op("Where", keep, scores.bias or f.constant(0, TensorProto.FLOAT), number)
    elif step.kind == "floor":
        scores.bias = scores.bias and f.op("Max", scores.bias, number)
    elif step.kind == "scale":
        factor = to_float32(f, step.tensor, step.element_type) if step.tensor else number
        scores.scale *= step.number
        scores.q = f.op("Mul", scores.q, factor) if step.tensor else scores.q
        scores.bias = scores.bias and f.op("Mul", scores.bias, factor)
    else:
        bias = to_float32(f, step.tensor, step.element_type)
        bias = bias if step.kind == "add" else f.op("Neg", bias)
        scores.bias = f.op("Add", scores.bias, bias) if scores.bias else bias


def _product_shape(f: Fragment, block: Block) -> str:
    def shape(operand: Operand) -> str:
        sizes = f.op("Shape", operand.name)
        return f.op("Gather", sizes, f.ints(*operand.perm)) if operand.perm else sizes

    q, k = shape(block.q), shape(block.k)
    q_leading, k_leading = f.slice(q, 0, -2), f.slice(k, 0, -2)
    leading = f.op("Where", f.op("Equal", q_leading, f.ints(1)), k_leading, q_leading)
    return f.concat(leading, f.slice(q, -2, -1), f.slice(k, -1, END))
