"""A layer: what one node will compute, and the nodes whose place it takes."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from onnx import NodeProto

from onnxlut.arithmetic.linear import Activation, Norm, Product
from onnxlut.model.files.weights import Model
from onnxlut.model.marks import read_mark
from onnxlut.model.protos import is_op, op_name
from onnxlut.model.scope import Scope
from onnxlut.ops.linear.convolution import Window
from onnxlut.ops.linear.site import LinearSite
from onnxlut.ops.site import SiteKey

# Shape nodes that read a value which is no longer made, each with the size of its last axis.
ShapeConsumers = tuple[tuple[NodeProto, int], ...]


@dataclass(frozen=True, eq=False)
class Branch:
    """One product. `end` gives its result after the layer's epilogue, and `ops` led there."""

    site: LinearSite
    product: Product
    end: NodeProto
    ops: tuple[str, ...]

    @property
    def output(self) -> str:
        return str(self.end.output[0])

    @property
    def width(self) -> int:
        return int(self.product.weights.shape[1])


@dataclass(frozen=True, eq=False)
class Layer:
    """`relu(activation(first branch) + residual)` and the other branches, all of `norm(x)`.

    With `down`, an MLP: its input is the first branch, activated, times the second if there is one.
    """

    scope: Scope
    x: str
    branches: tuple[Branch, ...]
    down: Branch | None = None
    activation: Activation | None = None
    residual: str = ""
    relu: bool = False
    norm: Norm | None = None
    norm_end: NodeProto | None = None
    keeps_normed: bool = False  # Whether anything else needs the norm's result.
    window: Window = field(default_factory=dict)  # A convolution's attributes.
    shape_consumers: ShapeConsumers = ()

    @property
    def first(self) -> Branch:
        return self.branches[0]

    @property
    def results(self) -> tuple[Branch, ...]:
        return (self.down,) if self.down else self.branches

    @property
    def depth(self) -> int:
        return len(self.first.product.weights)

    @property
    def key(self) -> SiteKey:
        return self.first.site.key

    @property
    def rows(self) -> Hashable:
        """Layers with the same one quantize the same rows."""
        return self.scope, self.x, self.first.product.quantizer

    @property
    def is_affine(self) -> bool:
        return not (self.down or self.activation or self.residual or self.relu)

    @property
    def is_bare(self) -> bool:
        """Whether it is one MatMul and its bias."""
        return len(self.branches) == 1 and self.is_affine and not self.window

    def with_product(self, **changes: Any) -> "Layer":
        return replace(self, branches=(replace(self.first, product=replace(self.first.product, **changes)),))

    def extended(self, nodes: Sequence[NodeProto]) -> "Layer":
        """With nodes that follow its one product, of which the last is the new end."""
        inner = [self.first.output, *(node.output[0] for node in nodes[:-1])]
        branch = replace(self.first, end=nodes[-1], ops=self.first.ops + _ops(nodes))
        return replace(self.without(inner, branch.width), branches=(branch,))

    def beside(self, *others: "Layer") -> "Layer":
        """With the products of bare layers that have the same rows."""
        return replace(
            self,
            branches=sum((other.branches for other in others), self.branches),
            shape_consumers=sum((other.shape_consumers for other in others), self.shape_consumers),
        )

    def without(self, values: Iterable[str], width: int, more: ShapeConsumers = ()) -> "Layer":
        """These values, whose rows are the layer's and have this width, are no longer made."""
        consumers = (node for value in values for node in self.scope.consumers.get(value, []))
        shapes = ((node, width) for node in consumers if is_op(node, "Shape"))
        return replace(self, shape_consumers=(*self.shape_consumers, *shapes, *more))


def _ops(nodes: Sequence[NodeProto]) -> tuple[str, ...]:
    """As they stood in the user's model."""
    marks = ((read_mark(node), node) for node in nodes)
    return tuple(op for mark, node in marks for op in (mark.replaces if mark else [op_name(node)]))


def start_layer(site: LinearSite, model: Model) -> Layer:
    matrix, weights = site.matrix(model), site.weights
    scales = np.broadcast_to(site.array(model, weights.scales).ravel(), matrix.shape[1:])
    factors = site.array(model, weights.factors) if weights.factors else None
    product = Product(matrix, scales, factors=factors, rotation=weights.rotation)
    branch = Branch(site, product, site.node, _ops([site.node]))
    return Layer(site.scope, site.source, (branch,), window=site.window)
