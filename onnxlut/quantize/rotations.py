"""Choosing each matrix's rotation. Matrices that share an input share one, so that it is quantized once."""

from collections.abc import Hashable, Mapping

import numpy as np

from onnxlut.analysis.fact import Array
from onnxlut.analysis.facts import Facts
from onnxlut.quantize.candidates import Candidate
from onnxlut.quantize.channel_sizes import ChannelSizes
from onnxlut.quantize.folding import Values, values_behind
from onnxlut.quantize.groups import connected
from onnxlut.quantize.matrices import Matrix
from onnxlut.quantize.smoothing import BLOCKS, Rotation, pooled, smoothing

# Weights beyond this could overflow when a block of them is added up.
_LARGEST_SQUARE = 1e36
# A step that adds a pass over a tensor has to divide its noise by this much.
_GAIN_FOR_A_PASS = 1.1
# In standard ops a rotation is a float MatMul, whose cost grows with its block.
_STANDARD_BLOCK = 32
_ROWS_SAMPLED = 1024


class Rotations:
    """`folded` holds the products whose input comes rotated, each with the V whose weights rotate it."""

    def __init__(self, facts: Facts, fused: bool, weights_only: bool) -> None:
        self._facts, self._fused, self._weights_only = facts, fused, weights_only
        self.folded: dict[Candidate, Values] = {}

    def choose_for_products(self, products: Mapping[Candidate, Matrix], sizes: ChannelSizes) -> None:
        def shared(c: Candidate) -> list[Hashable]:
            assert c.projection
            return [products[c], (c.scope, c.projection.x, c.projection.matrix.dims[0])]

        alone = {id(c.node): c for c, m in products.items() if m.summed_axes == [0] and not m.looked_up}
        for group in connected([c for c, matrix in products.items() if _can_rotate(matrix)], shared):
            matrices = list(dict.fromkeys(products[c] for c in group))
            squares = [_row_squares(matrix.rows()) for matrix in matrices]
            if (weights := pooled(squares)) is None or not all(x.max() < _LARGEST_SQUARE for x in squares):
                continue
            inputs = pooled([x for c in group if (x := sizes.of_input(c)) is not None])
            first = group[0]
            may_fold = not (self._fused or self._weights_only) and id(first.node) in alone
            values = values_behind(first, alone, self._facts) if may_fold else None
            if values and values.head_size % min(BLOCKS) == 0:
                rotation = Rotation.after(smoothing(inputs, weights), values.head_size & -values.head_size)
                products[values.product].output_rotation = rotation
                self.folded[first] = values
            else:
                rotation = self._unfolded(inputs, weights)
            for matrix in matrices:
                matrix.rotation = rotation

    def _unfolded(self, inputs: Array | None, weights: Array) -> Rotation | None:
        if self._weights_only:  # Smoothing alone, which any toolchain folds into the weights.
            return Rotation.after(smoothing(inputs, weights, _GAIN_FOR_A_PASS), 0)
        if self._fused:
            return Rotation.after(smoothing(inputs, weights), max(BLOCKS))
        return Rotation.after(smoothing(inputs, weights, _GAIN_FOR_A_PASS), _STANDARD_BLOCK)

    def choose_for_table(self, table: Matrix) -> None:
        """For a matrix that is only looked up by rows, if those have outliers."""
        if self._weights_only:
            return
        columns = table.rows()
        sample = columns[:, :: -(-columns.shape[1] // _ROWS_SAMPLED)]
        squares = pooled([_row_squares(sample)])
        if squares is not None and (rotation := Rotation.after(smoothing(None, squares), max(BLOCKS))):
            before, after = (np.square(abs(x).max(0)).sum() for x in (sample, rotation.of_weights(sample)))
            after *= np.square(rotation.factors).mean() * (rotation.block or 1)
            table.rotation = rotation if before > _GAIN_FOR_A_PASS * after else None


def _row_squares(rows: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(np.einsum("kn,kn->k", rows, rows), np.float64)


def _can_rotate(matrix: Matrix) -> bool:
    """Not if it is summed both ways, or along the axis by which it is looked up."""
    return len(set(matrix.summed_axes)) == 1 and not (matrix.looked_up and matrix.inner_axis == 0)
