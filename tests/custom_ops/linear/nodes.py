"""A LutLinear, LutMlp or LutEmbedding node, built by hand, and what the NumPy model says that it gives."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from onnx import TensorProto, helper, numpy_helper

from onnxlut.arithmetic.linear import Activation, Norm, Product, block_sums, has_small_pairs, rectify, tile

PRODUCT_INPUTS = ("tiles", "sums", "scales", "bias", "large")
INPUTS = ("x", "residual", "norm_gain", "norm_bias", *(f"{n}{i}" for i in range(3) for n in PRODUCT_INPUTS))
INPUTS += ("factors", "hidden_factors")


def random_product(rng, depth, width, channels=(), bias=True, small_pairs=False):
    weights = rng.integers(-128, 128, (depth, width), dtype=np.int8)
    if small_pairs:
        first = weights[:-1:2].astype(int)
        weights[1::2] = np.clip(weights[1::2], -128 - first, 128 - first)
    return Product(
        weights,
        (rng.uniform(0.5, 2, width) / 74 / depth**0.5).astype(np.float32),
        rng.normal(size=width).astype(np.float32) if bias else None,
        channels,
        rng.normal(size=(len(channels), width)).astype(np.float32) if channels else None,
    )


def rotated(rng, product, rotation):
    factors = rng.choice([-1, 1], len(product.weights)) * rng.uniform(0.05, 0.5, len(product.weights))
    return replace(product, factors=factors.astype(np.float32), rotation=rotation)


def windows(x, kernel_shape, strides, dilations, pads):
    """The rows that a convolution multiplies, for x with its channels last."""
    rank = len(kernel_shape)
    x = np.pad(x, [(0, 0), *zip(pads[:rank], pads[rank:], strict=True), (0, 0)])
    reach = [(size - 1) * step + 1 for size, step in zip(kernel_shape, dilations, strict=True)]
    view = sliding_window_view(x, reach, tuple(range(1, rank + 1)))
    view = view[tuple(slice(None, None, step) for step in (1, *strides, 1, *dilations))]
    depth = np.prod(view.shape[rank + 1 :])
    return np.moveaxis(view, rank + 1, -1).reshape(*view.shape[: rank + 1], depth)


@dataclass
class Case:
    x: np.ndarray
    products: list[Product | None]
    mlp: bool = False
    norm: Norm | None = None
    normed: bool = False
    activation: Activation | None = None
    residual: np.ndarray | None = None
    skip: bool = False
    relu: bool = False
    window: dict = field(default_factory=dict)

    def feeds(self):
        return {"x": self.x} | ({} if self.residual is None else {"residual": self.residual})

    def expected(self):
        x = self.norm(self.x) if self.norm else windows(self.x, **self.window) if self.window else self.x
        first, *others = self.products
        y = self.activation(first(x)) if self.activation else first(x)
        outputs = {"normed": x} if self.normed else {}
        with np.errstate(all="ignore"):
            if self.mlp:
                partner, down = others
                y = down(y * partner(x) if partner else y)
            else:
                outputs |= {f"y{i}": product(x) for i, product in enumerate(others, 2) if product}
            if self.skip or self.residual is not None:
                y = y + (x if self.skip else self.residual)
        return {"y": rectify(y) if self.relu else y} | outputs

    def constants(self):
        stored = {"norm_gain": self.norm.gain, "norm_bias": self.norm.bias} if self.norm else {}
        for i, p in enumerate(self.products):
            if p:
                tiles = tile(p.weights)
                arrays = tiles, block_sums(tiles), p.scales, p.bias, p.large
                stored |= {f"{name}{i}": array for name, array in zip(PRODUCT_INPUTS, arrays, strict=True)}
        return stored | {f"{prefix}factors": p.factors for prefix, p in self._with_factors()}

    def _with_factors(self):
        readers = {"": self.products[0]} | ({"hidden_": self.products[2]} if self.mlp else {})
        return [(prefix, p) for prefix, p in readers.items() if p.factors is not None]

    def attributes(self):
        found = {"skip": int(self.skip), "relu": int(self.relu), **self.window}
        norm = self.norm or Norm(np.ones(1))
        found |= {"centred": int(norm.centred), "epsilon": float(norm.epsilon)}
        found["small_pairs"] = int(all(has_small_pairs(p.weights) for p in self.products if p))
        found["channels"] = list(self.products[0].channels) or None
        found["hidden_channels"] = list(self.products[2].channels) or None if self.mlp else None
        found |= {f"{prefix}rotation": p.rotation for prefix, p in self._with_factors()}
        found["recentre"] = int(norm.recentre) or None
        if self.activation:
            found |= {"knee": self.activation.knee, "table": self.activation.table}
        return found

    def outputs(self):
        others = [] if self.mlp else [f"y{i}" if p else "" for i, p in enumerate(self.products[1:], 2)]
        return ["y", "normed" if self.normed else "", *others]

    def model(self, constants=None, outputs=None, fed=False, **attributes):
        """The arguments forge it; None leaves a constant or an attribute out. `fed` makes them all inputs."""
        op, attributes = "LutMlp" if self.mlp else "LutLinear", self.attributes() | attributes
        stored = self.constants() | (constants or {})
        return _model(op, INPUTS, outputs or self.outputs(), attributes, self.feeds(), stored, fed)


@dataclass
class Embedding:
    indices: np.ndarray
    table: Product

    def feeds(self):
        return {"indices": self.indices}

    def constants(self):
        return {"tiles": tile(self.table.weights), "scales": self.table.scales}

    def expected(self):
        return {"y": (self.table.weights * self.table.scales).T[self.indices]}

    def model(self, fed=False, **attributes):
        attributes = {"depth": len(self.table.weights)} | attributes
        inputs = "indices", "tiles", "scales"
        return _model("LutEmbedding", inputs, ["y"], attributes, self.feeds(), self.constants(), fed)


def _model(op, inputs, outputs, attributes, feeds, constants, fed):
    stored = {name: array for name, array in constants.items() if array is not None}
    feeds = feeds | (stored if fed else {})
    names = [name if name in stored or name in feeds else "" for name in inputs]
    while not names[-1]:
        names.pop()
    graph = helper.make_graph(
        [helper.make_node(op, names, outputs, domain="ai.onnxlut", **attributes)],
        "g",
        [
            helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(array.dtype), None)
            for name, array in feeds.items()
        ],
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in outputs if name],
        [numpy_helper.from_array(array, name) for name, array in stored.items() if not fed],
    )
    opsets = [helper.make_opsetid("", 17), helper.make_opsetid("ai.onnxlut", 1)]
    return helper.make_model(graph, ir_version=8, opset_imports=opsets)
