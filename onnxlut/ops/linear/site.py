"""A product of activations with 8-bit weights, in the form that quantizing the weights leaves it.

That form is valid ONNX, so shapes are still inferred through it:

    MatMul(x, factors * rotate(Mul(Cast(weights), scales)))

It equals `rotate(x * factors) @ (weights * scales)`, which is what a back end computes. With
`--weights-only` it stays, with no rotation. For the fused back end, a Conv may stand for the MatMul.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto, TensorProto

from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import either, match, op
from onnxlut.model.files.weights import Model
from onnxlut.model.fragment import Fragment
from onnxlut.model.marks import read_mark
from onnxlut.model.protos import attributes, is_op
from onnxlut.model.scope import Scope
from onnxlut.ops.linear.convolution import Window
from onnxlut.ops.linear.rotation import hadamard, rotated
from onnxlut.ops.site import Site

KIND = "linear"

_STORED = either(op("Transpose", "stored", name="transpose"), "stored")
_SCALED = op("Mul", op("Cast", _STORED), "scales")
_SMOOTHED = op("Transpose", op("Mul", "rotated", "factors"))
_PRODUCT = either(op("MatMul", "x", "matrix"), op("Conv", "x", op("Transpose", op("Reshape", "matrix"))))
# More than a rotation has.
_MOST_STEPS = 8


@dataclass(frozen=True)
class Weights:
    """The names of stored tensors that make a [K, N] matrix."""

    stored: str  # int8 [K, N], or [N, K] if `transposed`.
    transposed: bool
    scales: str  # [N], or one for all.
    factors: str = ""  # [K]
    rotation: int = 0  # The length of its blocks.

    def integers(self, f: Fragment) -> str:
        return f.transpose(self.stored, 1, 0) if self.transposed else self.stored

    def dequantized(self, f: Fragment, depth: int) -> str:
        matrix = f.op("Mul", f.cast(self.integers(f), TensorProto.FLOAT), self.scales)
        if not self.factors:
            return matrix
        columns = f.transpose(matrix, 1, 0)
        columns = rotated(f, columns, 2, depth, hadamard(self.rotation)) if self.rotation else columns
        return f.transpose(f.op("Mul", columns, self.factors), 1, 0)


@dataclass(kw_only=True)
class LinearSite(Site):
    """`node` is the MatMul, and `source` its `x`."""

    weights: Weights
    window: Window = field(default_factory=dict)  # The attributes of a Conv.

    def array(self, model: Model, name: str) -> NDArray[Any]:
        """The values of one of its stored tensors."""
        tensor = self.scope.stored(name)
        assert tensor is not None
        return model.array(tensor)

    def matrix(self, model: Model) -> NDArray[np.int8]:
        stored = self.array(model, self.weights.stored)
        return stored.T if self.weights.transposed else stored


def suggests(node: NodeProto) -> bool:
    return is_op(node, "MatMul", "Conv") and read_mark(node) is not None


def find(scope: Scope, node: NodeProto, facts: Facts) -> LinearSite | None:
    found = match(_PRODUCT, scope, node.output[0], facts) if suggests(node) else None
    weights = _weights(scope, found.values["matrix"], facts) if found else None
    if found is None or weights is None:
        return None
    x, window = found.values["x"], attributes(node)
    return LinearSite(
        scope, node, node.op_type, x, element_type=TensorProto.FLOAT, weights=weights, window=window
    )


def _weights(scope: Scope, value: str, facts: Facts) -> Weights | None:
    """Reads back what `Weights.dequantized` wrote."""
    factors, rotation = "", 0
    if smoothed := match(_SMOOTHED, scope, value, facts):
        value, factors = smoothed.values["rotated"], smoothed.values["factors"]
        for _ in range(_MOST_STEPS):
            if step := scope.producer(value, "Concat", "Reshape", "MatMul", "Slice", "Transpose"):
                rotation = facts(scope, step.input[-1]).size(1) or 0 if step.op_type == "MatMul" else rotation
                value = step.input[0]
    found = match(_SCALED, scope, value, facts)
    stored = scope.stored(found.values["stored"]) if found and all(map(read_mark, found.covered)) else None
    if found is None or stored is None or stored.data_type != TensorProto.INT8:
        return None
    return Weights(
        found.values["stored"], "transpose" in found.nodes, found.values["scales"], factors, rotation
    )
