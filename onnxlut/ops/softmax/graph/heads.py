"""The softmaxes of several heads, one after another.

A node that reads scores stands once for each head, so there are as few as can be. Each row gets a copy of the
table, which saves flattening, and the heads share the nodes that turn row sums into factors.
"""

from collections.abc import Sequence

import numpy as np

from onnxlut.analysis.sizes import Dims
from onnxlut.arithmetic.softmax import Method
from onnxlut.model.fragment import Fragment
from onnxlut.ops.lowering import Lowering
from onnxlut.ops.softmax.graph.emitter import FLOAT, Value
from onnxlut.ops.softmax.graph.layout import Layout
from onnxlut.ops.softmax.graph.weights import Weights


def attend(
    lowering: Lowering, f: Fragment, method: Method, heads: Sequence[Sequence[str]], dims: Dims, width: int
) -> str:
    """The heads' results side by side, each of this `width`.

    A head is its Q times the method's step, its transposed K and its V. Its scores have these three `dims`.
    """
    settings = method, lowering.tables.stored, lowering.rounds_to_bytes, method.step
    head, mixed, sums = _Head(_Unflattened(f, "", dims), *settings), [], []
    for q, k, v in heads:
        weights = head.exponentials(f.op("MatMul", q, k))
        sums.append(f.reduce_sum(weights, -1))
        mixed.append(f.op("MatMul", weights, v))
    # With a Concat for each list, ONNX Runtime would finish one list first, and hold every head's weights.
    y, totals = f.split(f.concat(*mixed, *sums, axis=2), [len(heads) * width, len(heads)], axis=2)
    factors = _Factors(Layout(f, "", dims), *settings).of(Layout(f, totals, (*dims[:2], len(heads))))
    repeat = f.constant(np.eye(len(heads)).repeat(width, 1), FLOAT, "repeat_heads")
    return f.op("Mul", y, f.op("MatMul", factors, repeat))


class _Unflattened(Layout):
    def flatten(self, x: str) -> str:
        return x


class _Head(Weights):
    _tables = ""

    def exponentials(self, scores: str) -> str:
        """In float, and still to be multiplied by their row's factor."""
        f, found = self._f, self._method.exponentials(self, Value(scores))
        if not self._tables:
            table = self._table(found.hint, found.table * self._unit, FLOAT)
            self._tables = f.op("Expand", table, f.op("Shape", self._rows.like))
        return f.op("GatherElements", self._tables, found.name, axis=2)


class _Factors(Weights):
    """Runs the method on given row sums. Nothing reads the nodes before those, so they are dropped."""

    def of(self, sums: Layout) -> str:
        self._sums = sums
        return self._method.softmax(self, Value(sums.like)).row_factor

    def row_sum(self, values: Value, largest: int) -> Value:
        self._rows = self._sums
        return Value(self._sums.flatten(self._sums.like), per_row=True)
