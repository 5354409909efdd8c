"""Cases for the linear ops, shared by the tests, the sanitizers and the emulator."""

from dataclasses import replace

import numpy as np

from onnxlut.arithmetic.linear import Activation, Norm, Product, gelu, silu
from tests.custom_ops.cases import BIG, NOT_FINITE
from tests.custom_ops.linear.nodes import Case, Embedding, random_product, rotated

# Around each vector, step, panel and block; and for rows, around each tile, group and slab.
SIZES = (1, 2, 3, 5, 15, 16, 17, 31, 33, 48, 63, 64, 65, 100, 128, 130, 255, 256, 257, 320, 530)
ROWS = (*range(18), 47, 48, 49, 97, 193)
ROTATIONS = (0, 16, 32, 64)


def normal(rng, *shape):
    return rng.normal(size=shape).astype(np.float32)


def hard_rows(rng, depth):
    """Rows that must spoil no other."""
    rows = [normal(rng, depth) * scale for scale in (1, 1e-42, 1e-30, 1e-12, 1e12, 1e30, 1)]
    rows += [np.full(depth, value) for value in (0, -0.0, 5, -5, BIG, -BIG)]
    rows += [abs(normal(rng, depth)), -abs(normal(rng, depth)), rng.choice([-BIG, BIG], depth)]
    rows = np.array(rows, np.float32)
    spoiled = normal(rng, len(NOT_FINITE) + 1, depth)
    for row, value in zip(spoiled, (*NOT_FINITE, -np.inf), strict=True):
        row[rng.integers(depth)] = value
    return rng.permutation(np.concatenate([rows, spoiled]))


def nearly_constant_rows(rng, depth):
    """Their spreads lie on both sides of the least that the plain mean serves."""
    spreads = [0, *np.logspace(-7, -1, 13)]
    rows = [mean * (1 + normal(rng, depth) * spread) for mean in (0.7, -3e4, 1e12) for spread in spreads]
    return np.array(rows, np.float32)


def _channels(rng, depth):
    count = rng.choice([0, 0, 1, min(depth, 16)])
    return tuple(sorted(rng.choice(depth, count, replace=False).tolist()))


def _window(rng):
    rank = rng.integers(1, 3)
    limits = {"kernel_shape": (1, 5, 1), "strides": (1, 4, 1), "dilations": (1, 3, 1), "pads": (0, 4, 2)}
    return {name: rng.integers(low, high, rank * n).tolist() for name, (low, high, n) in limits.items()}


def random_case(seed):
    rng = np.random.default_rng(seed)

    def chance(share=0.5):
        return bool(rng.random() < share)

    depth, width, hidden = map(int, rng.choice(SIZES, 3))
    x = hard_rows(rng, depth) if chance(0.2) else normal(rng, rng.choice(ROWS), depth)
    case = Case(x[None] if chance() else x, [], mlp=chance(0.4), relu=chance(0.2))
    if chance(0.2):
        case.window = _window(rng)
        sides = case.window["kernel_shape"]
        case.x = normal(rng, rng.integers(3), *rng.integers(7, 11, len(sides)), rng.choice([1, 3, 20, 64]))
        depth = case.x.shape[-1] * int(np.prod(sides))
    elif chance():
        bias = normal(rng, depth) if chance() else None
        case.norm = Norm(normal(rng, depth), bias, rng.choice([0, 1e-12, 1e-5]), chance())
    case.skip = not case.window and chance(0.25)
    case.normed = bool(case.norm) and (case.skip or chance())
    width = depth if case.skip else width
    channels, small_pairs = _channels(rng, depth), chance()

    def product(columns):
        return random_product(rng, depth, int(columns), channels, chance(0.7), small_pairs)

    if case.mlp:
        down = random_product(rng, hidden, width, _channels(rng, hidden), chance(0.7), small_pairs)
        case.products = [product(hidden), product(hidden) if chance() else None, down]
    else:
        case.products = [product(width), *(product(n) if chance() else None for n in rng.choice(SIZES, 2))]
    forged = Activation(float(rng.uniform(0.01, 9)), tuple(normal(rng, 48).tolist()))
    case.activation = (None, gelu(), silu(), forged)[rng.integers(4)]
    if not case.skip and chance():
        shape = case.expected()["y"].shape
        others = [shape[1:], (2, *shape), (*shape[:-1], 1), ()]
        case.residual = normal(rng, *(shape if chance(0.7) else others[rng.integers(len(others))]))
    if case.norm:
        case.norm = replace(case.norm, recentre=chance())
    if chance():
        _rotate_input(rng, case, int(rng.choice(ROTATIONS)))
    if case.mlp and chance():
        case.products[2] = rotated(rng, down, int(rng.choice(ROTATIONS)))
    return case


def _rotate_input(rng, case, rotation):
    factors = rotated(rng, case.products[0], rotation).factors
    for i, product in enumerate(case.products[: 2 if case.mlp else 3]):
        case.products[i] = product and replace(product, factors=factors, rotation=rotation)


def named_cases():
    rng = np.random.default_rng(0)
    # The largest sums that a block can have, which would saturate any pair of bytes.
    weights = np.tile(np.int8([-128, 127]), (512, 32))
    x = np.float32([[1] * 512, [-1] * 512, [1] * 511 + [-1], [-1] * 511 + [1]])
    yield "extremes", Case(x, [Product(weights, np.ones(64, np.float32))])
    for limit in 128, 129:
        pairs = np.tile(np.int8([[64, -64], [limit - 64, 64 - limit]]), (256, 32))
        yield f"pairs{limit}", Case(x, [Product(pairs, np.ones(64, np.float32))])
    layer = Case(
        normal(rng, 1, 20), [random_product(rng, 20, 70), None, random_product(rng, 70, 9)], mlp=True
    )
    for rows in (192, 200, 389, 32 * 192 + 1):
        yield f"slabs{rows}", replace(layer, x=normal(rng, rows, 20), activation=gelu())
    yield "vector", replace(layer, x=normal(rng, 20))
    yield "empty", replace(layer, x=normal(rng, 2, 0, 20), residual=normal(rng, 9))
    wide = [random_product(rng, 600, 330, (7, 599)) for _ in range(3)]
    for rows in (1, 30):
        yield f"threads{rows}", Case(normal(rng, rows, 600), wide)
    # A lone row takes 1, 2 or 4 panels at once, with some left over, and 16 blocks at a time.
    for depth, widths in (4100, (130,)), (530, (320, 64, 190)), (20, (700, 1, 450)), (256, (1030,)):
        products = [random_product(rng, depth, width, small_pairs=True) for width in widths]
        residual = normal(rng, 1, widths[0])
        yield f"streams{depth}", Case(normal(rng, 1, depth), products, residual=residual)
    gated = [
        random_product(rng, *shape, small_pairs=True) for shape in ((4400, 450), (4400, 450), (450, 600))
    ]
    yield "streams-gated", Case(normal(rng, 1, 4400), gated, mlp=True, activation=silu())
    products = [random_product(rng, 379, 379), None, random_product(rng, 379, 9)]
    for rotation in ROTATIONS:
        turned = [product and rotated(rng, product, rotation) for product in products]
        yield f"rotation{rotation}", Case(hard_rows(rng, 379), turned, mlp=True)
    x = np.concatenate([nearly_constant_rows(rng, 379), hard_rows(rng, 379)])
    for recentre in False, True:
        norm = Norm(normal(rng, 379), normal(rng, 379), 1e-12, recentre=recentre)
        yield f"recentre{recentre:d}", Case(x, products[:1], norm=norm, normed=True)


def embedding_cases():
    rng = np.random.default_rng(0)
    for depth, width, shape in (1, 1, ()), (19, 130, (2, 200)), (64, 64, (99,)), (8, 70, (3, 0)):
        indices = np.asarray(rng.integers(-width, width, shape))
        yield f"embedding{depth}", Embedding(indices, random_product(rng, depth, width))
