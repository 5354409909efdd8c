"""The size of each channel of a product's input: estimated from the weights, and measured where that is safe.

For the estimate, each channel's mean square is carried forward from the embeddings, as if channels were
independent. That is rough, but outliers stand out by far: norms' gains compound along the residual stream.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from onnx import NodeProto

from onnxlut.analysis.fact import Array
from onnxlut.analysis.facts import Facts
from onnxlut.model.flow import Flow, data_inputs, data_outputs, flow
from onnxlut.model.protos import optional
from onnxlut.model.scope import Scope
from onnxlut.ops.norm import Norm
from onnxlut.quantize.candidates import Candidate
from onnxlut.quantize.smoothing import pooled
from onnxlut.quantize.weights import WeightFinder


class Moments(NamedTuple):
    """Each channel's mean and mean square."""

    mean: Array
    squares: Array


# Gives the moments of those values of the main graph that it can measure.
Measure = Callable[[Sequence[str]], Mapping[str, Moments]]

_ByValue = dict[tuple[Scope | None, str], Array]

_ROWS_SAMPLED = 1024
_ACTIVATIONS = ("Relu", "Gelu", "FastGelu", "BiasGelu", "QuickGelu")


class ChannelSizes:
    """The mean squares along each value's last axis, where the weights say something about them."""

    def __init__(
        self, facts: Facts, candidates: Sequence[Candidate], find_weight: WeightFinder, measure: Measure
    ) -> None:
        self._find_weight, main = find_weight, facts.scopes.main
        self._candidates = {id(c.node): c for c in candidates}
        inputs = {(c.scope.home(c.projection.x), c.projection.x): 0 for c in candidates if c.projection}
        measured = measure([name for home, name in inputs if home is main])
        self._known: _ByValue = {}
        self._means: _ByValue = {(main, name): moments.mean for name, moments in measured.items()}
        self._estimate(facts)
        # Each sees outliers that the other misses: random tokens lack the special ones, such as BERT's [SEP].
        for name, (_, squares) in measured.items():
            estimate = self._known.get((main, name), squares)
            both = pooled([squares, estimate if estimate.shape == squares.shape else squares])
            self._known[main, name] = squares if both is None else both

    def _estimate(self, facts: Facts) -> None:
        self._norms = {id(site.node): site for site in Norm().sites(facts) if site.spans_rows}
        for scope in facts.scopes:
            for node in scope.nodes:
                with np.errstate(all="ignore"):
                    squares = self._step(scope, node) if node.input and node.output else None
                if squares is not None and squares.size > 1 and np.isfinite(squares).all():
                    self._known |= {(scope, name): squares for name in data_outputs(node)}

    def of_input(self, c: Candidate) -> Array | None:
        """Along the axis that a product sums."""
        return _of_input(c, self._known)

    def mean_of_input(self, c: Candidate) -> Array | None:
        """Known only where it was measured."""
        return _of_input(c, self._means)

    def _step(self, scope: Scope, node: NodeProto) -> Array | None:
        op = node.op_type
        if c := self._candidates.get(id(node)):
            if c.projection:
                return self._projected(c)
            if op == "Gather":
                return self._of(scope, node.input[0])
        if norm := self._norms.get(id(node)):
            gain, bias = self._of(scope, norm.gain), self._of(scope, norm.bias)
            terms = [] if norm.norm == "embedding" else [norm.source, *norm.addends]
            x = _combined(np.add, [self._of(scope, name) for name in terms])
            return _combined(np.add, [_combined(np.multiply, [_normalised(x), gain]), bias])
        if op == "MatMul" and len(node.input) == 2:  # Attention mixes rows of V, and keeps its channels.
            return self._known.get((scope.home(node.input[1]), node.input[1]))
        if flow(node) & (Flow.MOVE | Flow.BOUND) or op in _ACTIVATIONS:
            return self._known.get((scope.home(node.input[0]), node.input[0]))
        if not flow(node) & (Flow.SHIFT | Flow.SCALE):
            return None
        operands = [self._of(scope, name) for name in data_inputs(node)]
        if op == "Div" and len(operands) == 2 and operands[1] is not None:
            return _combined(np.multiply, [operands[0], 1 / operands[1]])
        return _combined(np.add if flow(node) == Flow.SHIFT else np.multiply, operands)

    def _projected(self, c: Candidate) -> Array | None:
        assert c.projection
        matrix, x = c.projection.matrix.load(), self._of(c.scope, c.projection.x)
        inputs = x if x is not None and x.size == len(matrix) else np.ones(len(matrix))
        squares = np.einsum("k,kn,kn->n", inputs.astype(matrix.dtype), matrix, matrix).astype(np.float64)
        return _combined(np.add, [squares, self._of(c.scope, optional(c.node.input, 3)[2])])

    def _of(self, scope: Scope, name: str) -> Array | None:
        if constant := self._find_weight(scope, name) if name else None:
            rows = constant.load().reshape(-1, constant.dims[-1] if constant.dims else 1)
            sample = rows[:: -(-len(rows) // _ROWS_SAMPLED)].astype(np.float64)
            return np.asarray(np.square(sample).mean(0))
        return self._known.get((scope.home(name), name))


def _normalised(squares: Array | None) -> Array | None:
    return None if squares is None else squares / squares.mean()


def _of_input(c: Candidate, known: _ByValue) -> Array | None:
    p = c.projection
    channels = known.get((c.scope.home(p.x), p.x)) if p and p.keeps_channels else None
    return channels if p and channels is not None and channels.size == p.matrix.dims[0] else None


def _combined(operation: np.ufunc, operands: Sequence[Array | None]) -> Array | None:
    """What is not known is left out."""
    known = [operand for operand in operands if operand is not None]
    if not known or len({operand.size for operand in known} - {1}) > 1:
        return None
    return np.asarray(operation.reduce(np.broadcast_arrays(*known)))
