"""Levelling the rows that enter an MLP's projections, so that one token cannot set the scale for all.

Dynamic quantization gives a whole activation one scale. In a transformer's MLP a few tokens are tens or
hundreds of times larger than the rest, which then round to little or nothing. Each row is brought to
about 1 before the product and taken back after it, by factors from a table, so nothing new divides.
"""

from dataclasses import dataclass, replace

import numpy as np
from onnx import NodeProto, TensorProto

from onnxlut.model.editor import Editor
from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import attribute, optional
from onnxlut.quantize.candidates import Candidate

# Half an octave apart, from 2^23 down to 2^-8.
_LEVELS = np.exp2(np.arange(46, -17, -1) / 2)
_NARROWEST = 128
# An output layer widens far more than an MLP does, and a pass over a vocabulary's logits is slow.
_MOST_WIDENING = 8


@dataclass
class Levelled:
    """`before`, then `product` once it is quantized, then `after` take the place of a node."""

    before: list[NodeProto]
    product: Candidate
    after: list[NodeProto]


def is_mlp_projection(candidate: Candidate) -> bool:
    weight = candidate.weights.get(1)
    if candidate.node.op_type not in ("MatMul", "Gemm") or weight is None or len(weight.tensor.dims) != 2:
        return False
    transposed = weight.transposed_by is not None or attribute(candidate.node, "transB", 0)
    inputs, outputs = weight.tensor.dims[:: -1 if transposed else 1]
    narrows, widens = inputs >= 2 * outputs, 2 * inputs <= outputs <= _MOST_WIDENING * inputs
    return bool(min(inputs, outputs) >= _NARROWEST and (narrows or widens))


def level_rows(editor: Editor, candidate: Candidate) -> Levelled:
    x, weights, bias = optional(candidate.node.input, 3)
    prefix = f"{candidate.name}/rows"
    level, levelled, product = (editor.unique(f"{prefix}/{role}") for role in ("level", "in", "out"))

    f = Fragment(editor, candidate.scope, prefix)
    peak = f.op("Max", f.reduce_max(x, -1), f.op("Neg", f.reduce_min(x, -1)))
    above = f.op("Less", peak, f.constant(_LEVELS[1:], TensorProto.FLOAT, "row_levels"))
    index = f.cast(f.reduce_sum(f.cast(above, TensorProto.FLOAT), -1), TensorProto.INT32)
    down = f.op("Gather", f.constant(1 / _LEVELS, TensorProto.FLOAT, "row_inverse_scales"), index)
    before = f.finish({level: index, levelled: f.op("Mul", x, down)})

    f = Fragment(editor, candidate.scope, prefix)
    y = f.op("Mul", product, f.op("Gather", f.constant(_LEVELS, TensorProto.FLOAT, "row_scales"), level))
    after = f.finish({candidate.node.output[0]: f.op("Add", y, bias) if bias else y})

    node = NodeProto(op_type=candidate.node.op_type, name=candidate.name, attribute=candidate.node.attribute)
    node.input.extend([levelled, weights])
    node.output.append(product)
    return Levelled(before, replace(candidate, node=node), after)
