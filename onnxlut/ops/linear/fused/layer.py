"""A layer: what one node will compute, and the nodes whose place it takes."""

from dataclasses import dataclass, field

import numpy as np
from onnx import NodeProto

from onnxlut.arithmetic.linear import Activation, Norm, Product
from onnxlut.model.files.weights import Model
from onnxlut.model.marks import read_mark
from onnxlut.model.protos import op_name
from onnxlut.model.scope import Scope
from onnxlut.ops.linear.convolution import Window
from onnxlut.ops.linear.site import LinearSite


@dataclass(eq=False)
class Branch:
    """One product. `end` gives its result as far as the layer has grown, and `ops` led there."""

    site: LinearSite
    product: Product
    end: NodeProto
    ops: list[str]

    @property
    def output(self) -> str:
        return str(self.end.output[0])

    @property
    def width(self) -> int:
        return int(self.product.weights.shape[1])

    def extend(self, *nodes: NodeProto) -> None:
        """Take in nodes that follow, of which the last is the new end."""
        self.end = nodes[-1]
        for node in nodes:
            mark = read_mark(node)
            self.ops += mark.replaces if mark else [op_name(node)]


@dataclass(eq=False)
class Layer:
    """`relu(activation(first branch) + residual)` and the other branches, all of `norm(x)`.

    With `down`, an MLP: its input is the first branch, activated, times the second if there is one.
    """

    scope: Scope
    x: str
    branches: list[Branch]
    down: Branch | None = None
    activation: Activation | None = None
    residual: str = ""
    relu: bool = False
    norm: Norm | None = None
    norm_end: NodeProto | None = None
    keeps_normed: bool = False  # Whether anything else needs the norm's result.
    window: Window = field(default_factory=dict)  # A convolution's attributes.
    # Shape nodes that read a value which is no longer made, each with the size of its last axis.
    shape_consumers: list[tuple[NodeProto, int]] = field(default_factory=list)

    @property
    def first(self) -> Branch:
        return self.branches[0]

    @property
    def results(self) -> list[Branch]:
        return [self.down] if self.down else self.branches

    @property
    def depth(self) -> int:
        return len(self.first.product.weights)

    @property
    def is_bare(self) -> bool:
        """Whether it is one product and its bias."""
        grown = self.down or self.activation or self.residual or self.relu or self.window
        return len(self.branches) == 1 and not grown


def start_layer(site: LinearSite, model: Model) -> Layer:
    matrix, weights = site.matrix(model), site.weights
    scales = np.broadcast_to(site.array(model, weights.scales).ravel(), matrix.shape[1:])
    channels, large = (), None
    if weights.channels:
        channels = tuple(site.array(model, weights.channels).ravel().tolist())
        large = site.array(model, weights.rows)
    branch = Branch(site, Product(matrix, scales, None, channels, large), site.node, [])
    branch.extend(site.node)
    return Layer(site.scope, site.source, [branch], window=site.window)
