"""A product of activations with 8-bit weights, in the form that quantizing the weights leaves it.

That form is valid ONNX, so shapes are still inferred through it:

    MatMul(x, ScatterND(Mul(Cast(weights), scales), channels, float rows))

The ScatterND is there only where large channels of `x` go past the 8-bit product. For the fused back
end, a Conv may stand in the place of the MatMul.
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
from onnxlut.ops.site import Site

KIND = "linear"

_STORED = either(op("Transpose", "stored", name="transpose"), "stored")
_SCALED = op("Mul", op("Cast", _STORED), "scales")
_PRODUCT = either(
    op("MatMul", "x", either(op("ScatterND", _SCALED, "channels", "rows"), _SCALED)),
    op("Conv", "x", op("Transpose", op("Reshape", _SCALED))),
)


@dataclass(frozen=True)
class Weights:
    """The names of stored tensors that make a [K, N] matrix."""

    stored: str  # int8 [K, N], or [N, K] if `transposed`.
    transposed: bool
    scales: str  # [N], one for all, or [K, 1] where another consumer of `stored` decided the axis.
    channels: str = ""  # int64 [n, 1]: the channels of `x` that are multiplied in float,
    rows: str = ""  # by these [n, N] weights.

    def integers(self, f: Fragment) -> str:
        return f.transpose(self.stored, 1, 0) if self.transposed else self.stored

    def dequantized(self, f: Fragment) -> str:
        matrix = f.op("Mul", f.cast(self.integers(f), TensorProto.FLOAT), self.scales)
        return f.op("ScatterND", matrix, self.channels, self.rows) if self.channels else matrix


@dataclass(kw_only=True)
class LinearSite(Site):
    """`node` is the MatMul, and `source` its `x`. `biased` is its one consumer, an Add of a stored `bias`."""

    weights: Weights
    biased: NodeProto | None = None
    bias: str = ""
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
    if found is None or not all(map(read_mark, found.covered)):
        return None
    names = found.values
    stored = scope.stored(names["stored"])
    if stored is None or stored.data_type != TensorProto.INT8:
        return None
    transposed = "transpose" in found.nodes
    weights = Weights(
        names["stored"], transposed, names["scales"], names.get("channels", ""), names.get("rows", "")
    )
    site = LinearSite(scope, node, node.op_type, names["x"], element_type=TensorProto.FLOAT, weights=weights)
    site.window = attributes(node)
    add = None if site.window else scope.only_consumer(site.output)
    if add and is_op(add, "Add") and len(add.input) == 2:
        other = add.input[1] if add.input[0] == site.output else add.input[0]
        bias = scope.stored(other)
        columns = stored.dims[0 if transposed else 1]
        if bias is not None and (bias.data_type, list(bias.dims)) == (TensorProto.FLOAT, [columns]):
            site.biased, site.bias = add, other
    return site
