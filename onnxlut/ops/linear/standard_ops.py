"""The graph back end: quantized rows, MatMulInteger, and a narrow float product for all the rest.

    y = MatMulInteger(bytes, weights) * (row scale @ column scales) + [offset, 1, large channels] @ terms

ONNX Runtime fills a tensor faster by a MatMul than by broadcasting. It would also fuse a Mul of the two
scales into a kernel that rounds a lone row differently from a row in a batch.
"""

from dataclasses import astuple

import numpy as np
from onnx import NodeProto, TensorProto

from onnxlut.arithmetic.rows import Floats
from onnxlut.ops.linear.row_quantizer import Rows, quantize_rows
from onnxlut.ops.linear.site import LinearSite
from onnxlut.ops.lowering import Lowering

FLOAT = TensorProto.FLOAT


def lower(lowering: Lowering, site: LinearSite) -> None:
    model, weights = lowering.model, site.weights
    matrix, scales = site.matrix(model), site.array(model, weights.scales)
    depth, columns = matrix.shape
    # What `x` is multiplied by first: the weights' scales if they lie along it, and 0 for a large channel.
    factors = scales.ravel().copy() if scales.ndim == 2 else np.ones(depth, np.float32)
    column_scales = np.broadcast_to(np.float32(1) if scales.ndim == 2 else scales, (1, columns))
    terms = [-matrix.sum(0, dtype=np.int32, keepdims=True).astype(np.float32) * column_scales]
    terms += [site.array(model, site.bias)[None]] if site.bias else []
    channels = site.array(model, weights.channels).ravel() if weights.channels else np.zeros(0, np.int64)
    factors[channels] = 0

    rows, shared_nodes = _rows(lowering, site, factors)
    f = lowering.fragment(site)
    lefts = [rows.offset]
    if site.bias:  # A column of ones.
        spread = f.op("Mul", rows.offset, f.constant([1, 0], FLOAT))
        lefts = [f.op("Add", spread, f.constant([0, 1], FLOAT))]
    if weights.channels:
        lefts.append(f.op("Gather", site.source, f.ints(*channels), axis=-1))
        terms.append(site.array(model, weights.rows))
    left = f.concat(*lefts, axis=-1) if len(lefts) > 1 else lefts[0]
    rest = f.op("MatMul", left, lowering.store(site, np.concatenate(terms), f"{weights.stored}_terms"))
    scale = f.op("MatMul", rows.scale, lowering.store(site, column_scales, f"{weights.stored}_scales"))
    product = f.cast(f.op("MatMulInteger", rows.bytes, weights.integers(f)), FLOAT)
    y = f.op("Add", f.op("Mul", product, scale), rest)
    # The nodes stand where the MatMul did, so that shared ones come before every consumer.
    result = site.biased.output[0] if site.biased else site.output
    nodes = [*shared_nodes, *f.finish({result: y})]
    if site.biased:
        lowering.editor.absorb(site.scope, site.node, site.biased, nodes)
    else:
        lowering.editor.replace(site.scope, site.node, nodes)


def _rows(lowering: Lowering, site: LinearSite, factors: Floats) -> tuple[Rows, list[NodeProto]]:
    """Products of one `x`, such as Q, K and V, quantize it once. The first gets the nodes."""
    key = (site.scope, site.source, factors.tobytes())
    if key in lowering.shared:
        return lowering.shared[key], []
    f, x = lowering.fragment(site), site.source
    if (factors != 1).any():
        x = f.op("Mul", x, lowering.store(site, factors, f"{site.name}_factors"))
    rows = lowering.shared[key] = quantize_rows(f, x, lowering.tables)
    return rows, f.nodes_for(*astuple(rows))
