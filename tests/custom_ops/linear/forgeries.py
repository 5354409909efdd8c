"""Linear nodes that `rewrite` would never make, each with the words that its error must hold."""

from dataclasses import replace

import numpy as np

from onnxlut.arithmetic.linear import Norm, gelu
from tests.custom_ops.linear.cases import normal
from tests.custom_ops.linear.nodes import Case, Embedding, random_product, rotated

_RNG = np.random.default_rng(0)
_WINDOW = {"kernel_shape": [2], "strides": [1], "dilations": [1], "pads": [0, 0]}
_SQUARE, _WIDE = random_product(_RNG, 20, 20, (3,)), random_product(_RNG, 20, 70, (3,))
_LINEAR = Case(normal(_RNG, 5, 20), [_WIDE, _WIDE, None], norm=Norm(normal(_RNG, 20)), activation=gelu())
_MLP = Case(_LINEAR.x, [_WIDE, _WIDE, random_product(_RNG, 70, 20, (69,))], mlp=True)
_CONVOLUTION = Case(normal(_RNG, 1, 5, 10), [_WIDE, None, None], window=_WINDOW)
_ROTATED = replace(_MLP, products=[rotated(_RNG, product, 16) for product in _MLP.products])
_EMBEDDING = Embedding(np.array([0, 69]), _WIDE)

_ATTRIBUTES = {
    "attribute skip is missing": [{"skip": None}, {"skip": 1.0}],
    "it must be 0 or 1": [{"skip": 2}, {"relu": -1}, {"small_pairs": 2}, {"centred": 2**32}],
    "recentre is 2": [{"recentre": 2}],
    "it must be 0, 16, 32 or 64": [
        {name: size} for name in ("rotation", "hidden_rotation") for size in (-1, 1, 8, 48, 128, 2**32 + 16)
    ],
    "must be finite and not negative": [{"epsilon": value} for value in (-1.0, np.inf, np.nan)],
    "must ascend from 0": [{"channels": [-1]}, {"channels": [3, 3]}, {"hidden_channels": [4, 2]}],
    "the limit is 64": [{"channels": list(range(65))}],
    "it needs 48": [{"table": [0.0] * 47}, {"table": None}, {"table": [0] * 48}],
    "the limit is 48": [{"table": [0.0] * 49}],
    "table[47] is not finite": [{"table": [0.0] * 47 + [value]} for value in (np.nan, -np.inf)],
    "must be from 2^-16 to 2^16": [{"knee": value} for value in (None, 0.0, -1.0, np.nan, 1e9)],
    "the limit is 2": [{"kernel_shape": [1, 1, 1]}],
    "pads has 1 entries; it needs 2": [_WINDOW | {"pads": [0]}],
    "strides has 1 entries; it needs 0": [{"strides": [1]}],
    "entries run from 1 to 4096": [
        _WINDOW | {name: [n]} for name in ("strides", "dilations") for n in (0, 4097)
    ],
    "entries run from 0 to 4096": [_WINDOW | {"pads": [0, n]} for n in (-1, 2**62)],
}


def bad_attributes():
    for words, forgeries in _ATTRIBUTES.items():
        yield from ((words, _LINEAR.model(**changes)) for changes in forgeries)
    yield from (("depth", _EMBEDDING.model(depth=depth)) for depth in (None, 0, -1, 2**31))


def _forged(words, case, **changes):
    return words, case.model(**changes), case.feeds()


def bad_inputs():
    for case in _LINEAR, _ROTATED:
        for name, array in case.constants().items():
            if array is not None:
                # The scales set a product's width, so it is its other inputs that then seem wrong.
                words = "need" if "scales" in name else name.rstrip("012")
                yield _forged(words, case, constants={name: array[..., :-7]})
    yield _forged("no scales", _LINEAR, constants={"scales0": None})
    yield _forged("no scales", _MLP, constants={"scales2": None})
    yield _forged("tiles of shape", _MLP, constants={"tiles0": None})
    yield _forged("sums has 0 elements", _MLP, constants={"sums1": None})
    yield _forged("large has 0 elements", _MLP, constants={"large2": None})
    yield _forged("large has 70 elements; it needs 0", _LINEAR, channels=None)
    yield _forged("outside rows of 20", _LINEAR, channels=[20])
    yield _forged("outside rows of 70", _MLP, hidden_channels=[2**62])
    for prefix in "", "hidden_":
        factors, rotation = f"{prefix}factors", f"{prefix}rotation"
        yield _forged(f"{factors} has 0 elements", _ROTATED, constants={factors: None})
        yield _forged(f"{factors} has 0 elements", _ROTATED, constants={factors: normal(_RNG, 0)})
        yield _forged(f"{factors} has 71 elements", _ROTATED, constants={factors: normal(_RNG, 71)})
        for size in None, 16.0:
            yield _forged(f"needs the int attribute {rotation}", _ROTATED, **{rotation: size})
    yield _forged(
        "factors has 10 elements", _CONVOLUTION, constants={"factors": normal(_RNG, 10)}, rotation=0
    )
    yield _forged("only LutMlp", _LINEAR, constants={"hidden_factors": normal(_RNG, 70)})
    yield _forged("only LutMlp", _LINEAR, hidden_rotation=16)
    yield _forged("norm_gain has 0", _MLP, constants={"norm_bias": normal(_RNG, 20)})
    yield _forged("norm_bias has 19", _LINEAR, constants={"norm_bias": normal(_RNG, 19)})
    yield _forged("its partner 20", replace(_MLP, products=[_WIDE, _SQUARE, _MLP.products[2]]))
    yield _forged("product 2 has no output", _LINEAR, outputs=["y"])
    yield _forged("needs a norm", replace(_MLP, normed=True))
    yield _forged("needs the output normed", replace(_MLP, norm=_LINEAR.norm, skip=True))
    yield _forged("as wide as X", replace(_LINEAR, skip=True))
    yield _forged("no other residual", replace(_MLP, skip=True, residual=_MLP.x))
    yield _forged("the residual has 4 where the output has 5", replace(_MLP, residual=_MLP.x[:4]))
    for shape, words in ((), "no channels"), ((5, 0), "no channels"), ((5, 33), "tiles of shape"):
        yield _forged(words, replace(_MLP, x=normal(_RNG, *shape)))
    yield _forged("needs 3", replace(_CONVOLUTION, x=_MLP.x))
    yield _forged("smaller than the convolution's kernel", _CONVOLUTION, dilations=[5])
    yield _forged("neither a norm nor skip", replace(_CONVOLUTION, norm=_LINEAR.norm))
    for index in 70, -71, 2**62:
        yield _forged("outside a table of 70", replace(_EMBEDDING, indices=np.array([0, index])))
    yield _forged("tiles of shape", _EMBEDDING, depth=33)
