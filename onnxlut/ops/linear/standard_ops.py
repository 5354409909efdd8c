"""The graph back end: rotate each row, quantize it, multiply in integers, and scale the result.

    y = DequantizeLinear(MatMulInteger(bytes, weights)) * column scales * row levels

The sums pass 65,504, so a Cast of them would overflow where floats have 16 bits. DequantizeLinear shrinks
them as it converts, and the two scales stay apart, since their product would be too small there.
"""

import numpy as np
from onnx import NodeProto, TensorProto

from onnxlut.arithmetic.rows import STEPS, ZERO_POINT
from onnxlut.model.fragment import Fragment
from onnxlut.ops.linear.butterflies import rotated_by_sums
from onnxlut.ops.linear.rotation import hadamard, rotated
from onnxlut.ops.linear.row_quantizer import Rows, quantize_rows
from onnxlut.ops.linear.site import LinearSite
from onnxlut.ops.lowering import Lowering

FLOAT = TensorProto.FLOAT
_SUM_UNIT = np.float32(2.0**-10)


def lower(lowering: Lowering, site: LinearSite) -> None:
    rows, shared_nodes = _rows(lowering, site)
    f, weights = lowering.fragment(site), site.weights
    sums = _sums(f, lowering, site, rows)
    scales = site.array(lowering.model, weights.scales) * (1 / (_SUM_UNIT * STEPS))
    y = f.op("DequantizeLinear", sums, f.constant(_SUM_UNIT, FLOAT))
    y = f.op("Mul", f.op("Mul", y, lowering.store(site, scales, f"{weights.stored}_scales")), rows.level)
    lowering.editor.replace(site.scope, site.node, [*shared_nodes, *f.finish({site.output: y})])


def _sums(f: Fragment, lowering: Lowering, site: LinearSite, rows: Rows) -> str:
    """A compiler for a small core subtracts a zero point in its inner loop, so there it comes off after."""
    inside = 0 if lowering.no_divider else ZERO_POINT
    # IREE needs both zero points written out.
    zeros = f.constant(inside, TensorProto.UINT8), f.constant(0, TensorProto.INT8)
    sums = f.op("MatMulInteger", rows.bytes, site.weights.integers(f), *zeros)
    if inside:
        return sums
    offsets = site.matrix(lowering.model).sum(0, np.int32) * np.int32(ZERO_POINT)
    return f.op("Sub", sums, lowering.store(site, offsets, f"{site.weights.stored}_sums"))


def _rows(lowering: Lowering, site: LinearSite) -> tuple[Rows, list[NodeProto]]:
    """Products of one `x`, such as Q, K and V, quantize it once. The first gets the nodes."""
    key = (site.scope, site.source, site.weights.factors, site.weights.rotation)
    if key in lowering.shared:
        return lowering.shared[key], []
    f, rank = lowering.fragment(site), lowering.facts(site.scope, site.source).rank
    rows = lowering.shared[key] = quantize_rows(f, _prepared(f, lowering, site, rank), rank, lowering.tables)
    return rows, f.nodes_for(*rows)


def _prepared(f: Fragment, lowering: Lowering, site: LinearSite, rank: int | None) -> str:
    """`rotate(x * factors)`. Factors that repeat in every block go into the matrix, and cost no pass."""
    x, block = site.source, site.weights.rotation
    if not site.weights.factors:
        return x
    factors = site.array(lowering.model, site.weights.factors)
    if block and lowering.no_divider:
        return rotated_by_sums(f, f.op("Mul", x, site.weights.factors), len(factors), block)
    if block and len(factors) % block == 0 and (factors.reshape(-1, block) == factors[:block]).all():
        return rotated(f, x, rank, len(factors), factors[:block, None] * hadamard(block))
    x = f.op("Mul", x, site.weights.factors)
    return rotated(f, x, rank, len(factors), hadamard(block)) if block else x
