"""Writing layers into the graph."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto, TensorProto

from onnxlut.analysis.fact import value_info
from onnxlut.arithmetic.linear import Norm, Product, block_sums, has_small_pairs, tile
from onnxlut.model.fragment import END, Fragment
from onnxlut.model.marks import Mark, read_mark, write_marks
from onnxlut.model.protos import OUR_DOMAIN, attribute
from onnxlut.model.scope import Scope
from onnxlut.ops.casts import from_float32
from onnxlut.ops.linear.fused.layer import Branch, Layer
from onnxlut.ops.lowering import Lowering

_PRODUCT_INPUTS = 5


def write(lowering: Lowering, layers: list[Layer]) -> None:
    order = {id(node): n for scope in {layer.scope for layer in layers} for n, node in enumerate(scope.nodes)}
    ends = {layer: sorted(_ends(layer), key=lambda node: order[id(node)]) for layer in layers}
    writer = _Writer(lowering)
    # A layer stands where the first of its results was made.
    for layer in sorted(layers, key=lambda layer: order[id(ends[layer][0])]):
        lowering.editor.replace(layer.scope, ends[layer][0], writer.nodes(layer))
        for end in ends[layer][1:]:
            lowering.editor.replace(layer.scope, end, [])
        for end in ends[layer]:
            lowering.editor.declare(
                layer.scope, value_info(end.output[0], lowering.facts(layer.scope, end.output[0]))
            )
        for consumer, width in layer.shape_consumers:
            _tell_shape(lowering, layer, consumer, width)


def _ends(layer: Layer) -> list[NodeProto]:
    normed = [layer.norm_end] if layer.norm_end and layer.keeps_normed else []
    return [*(branch.end for branch in layer.results), *normed]


def _mark(branch: Branch, ops: list[str]) -> Mark:
    origin = read_mark(branch.site.node)
    assert origin
    return Mark(origin.kind, origin.site, tuple(ops))


def _tell_shape(lowering: Lowering, layer: Layer, consumer: NodeProto, width: int) -> None:
    f = lowering.fragment(layer.first.site)
    shape = f.op("Shape", layer.x)
    shape = shape if width == layer.depth else f.concat(f.slice(shape, 0, -1), f.ints(width))
    start, end = attribute(consumer, "start", 0), attribute(consumer, "end", END)
    shape = shape if (start, end) == (0, END) else f.slice(shape, start, end)
    lowering.editor.replace(
        layer.scope, consumer, f.finish({consumer.output[0]: shape}), _mark(layer.first, ["Shape"])
    )


class _Writer:
    def __init__(self, lowering: Lowering) -> None:
        self._lowering = lowering
        # The op takes a convolution's channels last. One convolution hands them to the next like that.
        self._channels_last: dict[tuple[Scope, str], str] = {}

    def nodes(self, layer: Layer) -> list[NodeProto]:
        f = self._lowering.fragment(layer.first.site)
        skips = layer.norm_end is not None and layer.residual == layer.norm_end.output[0]
        x, residual = (self._taken_in(f, layer, name) for name in (layer.x, "" if skips else layer.residual))
        norm = layer.norm or Norm(np.ones(0, np.float32))
        inputs = [x, residual, *(self._store(layer.first, a, "norm") for a in (norm.gain, norm.bias))]
        branches: list[Branch | None] = [*layer.branches, None, None][:3]
        if layer.down:
            branches[2] = layer.down
        for branch in branches:
            inputs += self._product(branch) if branch else [""] * _PRODUCT_INPUTS
        inputs += [self._factors(branch) for branch in (layer.first, layer.down) if branch]

        first, *others = (branch.output for branch in layer.results)
        normed = layer.norm_end.output[0] if layer.norm_end and layer.keeps_normed else ""
        names, op_type = _trimmed([first, normed, *others]), "LutMlp" if layer.down else "LutLinear"
        settings = self._attributes(layer, norm, [branch.product for branch in branches if branch])
        results = f.ops(op_type, _trimmed(inputs), names, domain=OUR_DOMAIN, skip=int(skips), **settings)
        pairs = zip(names, results, strict=True)
        nodes = f.finish({name: self._handed_on(f, layer, name, y) for name, y in pairs if name})
        write_marks(nodes, _mark(layer.first, [op for b in branches if b for op in b.ops]), first)
        return nodes

    def _attributes(self, layer: Layer, norm: Norm, products: list[Product]) -> dict[str, Any]:
        found: dict[str, Any] = {
            "centred": int(norm.centred),
            "recentre": int(norm.centred and norm.recentre) or None,
            "epsilon": float(norm.epsilon),
            "relu": int(layer.relu),
            "small_pairs": int(all(has_small_pairs(product.weights) for product in products)),
            "channels": list(products[0].channels) or None,
            "hidden_channels": (layer.down and list(products[-1].channels)) or None,
        }
        for name, branch in ("rotation", layer.first), ("hidden_rotation", layer.down):
            if branch and (branch.product.rotation or branch.product.factors is not None):
                found[name] = branch.product.rotation
        if f := layer.activation:
            found |= {"knee": f.knee, "table": f.table}
        return found | layer.window

    def _product(self, branch: Branch) -> list[str]:
        p, tiles = branch.product, tile(branch.product.weights)
        arrays: dict[str, NDArray[Any] | None] = {
            "tiles": tiles,
            "sums": block_sums(tiles),
            "scales": p.scales,
            "bias": p.bias,
            "rows": p.large,
        }
        return [self._store(branch, array, hint) for hint, array in arrays.items()]

    def _factors(self, branch: Branch) -> str:
        """A rotation always has factors, since that input is what makes an older library refuse the node."""
        p = branch.product
        ones = np.ones(len(p.weights), np.float32) if p.rotation else None
        return self._store(branch, ones if p.factors is None else p.factors, "factors")

    def _store(self, branch: Branch, array: NDArray[Any] | None, hint: str) -> str:
        if array is None or not array.size:
            return ""
        return self._lowering.store(branch.site, array, f"{branch.site.weights.stored}_{hint}")

    def _taken_in(self, f: Fragment, layer: Layer, name: str) -> str:
        if not (name and layer.window):
            return name
        if (layer.scope, name) not in self._channels_last:
            rank = len(layer.window["kernel_shape"]) + 2
            self._channels_last[layer.scope, name] = f.transpose(name, 0, *range(2, rank), 1)
        return self._channels_last[layer.scope, name]

    def _handed_on(self, f: Fragment, layer: Layer, name: str, result: str) -> str:
        """The value that takes `name`, from the op's own result."""
        result = from_float32(f, result, TensorProto.FLOAT)
        if not layer.window:
            return result
        self._channels_last[layer.scope, name] = result
        rank = len(layer.window["kernel_shape"]) + 2
        return f.transpose(result, 0, rank - 1, *range(1, rank - 1))


def _trimmed(names: list[str]) -> list[str]:
    return names[: max(i for i, name in enumerate(names) if name) + 1]
