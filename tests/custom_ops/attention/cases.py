"""Cases on which every kernel must give the NumPy model's bits, here and under emulation."""

from dataclasses import replace

import numpy as np

from tests.custom_ops.attention.nodes import Case, normal

LOWEST = float(np.finfo(np.float32).min)
FILLS = (-np.inf, LOWEST, -1e9, -10000.0)
HEADS_LAST = {"q": (0, 2, 1, 3), "k": (0, 2, 3, 1), "v": (0, 2, 1, 3), "y": (0, 2, 1, 3)}
_SIZES = (1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 32, 33, 48, 63, 64, 65, 80, 127, 128, 129, 200)
_SPECIALS = np.array([np.nan, np.inf, -np.inf, 3e38, -3e38, 1e-42, -0.0, 1e20], np.float32)
_SIGNALLING_NAN = np.array([0x7F800001], np.uint32).view(np.float32)


def causal(queries, keys):
    return np.tri(queries, keys, keys - queries, dtype=bool)


def as_bias(keep, fill):
    return np.where(keep, 0, fill).astype(np.float32)


def _random_keep(rng, shape):
    """Masks with structure, since only those leave whole blocks hidden or untouched."""
    queries, keys = shape[-2:]
    cut = rng.integers(0, keys + 1, (*shape[:-2], 1, 1))
    position, triangle = np.arange(keys), causal(queries, keys)
    patterns = (
        rng.random(shape) < 0.7,
        position < cut,
        triangle,
        triangle & (position >= cut),
        triangle & ~np.tri(queries, keys, keys - queries - 20, dtype=bool),
    )
    return np.broadcast_to(patterns[rng.integers(len(patterns))], shape)


def _thinned(rng, shape, least_rank):
    """The shape with some axes broadcast and some dropped."""
    thin = [1 if rng.random() < 0.3 else size for size in shape]
    return tuple(thin[rng.integers(len(thin) - least_rank + 1) :]) if rng.random() < 0.2 else tuple(thin)


def random_case(seed):
    rng = np.random.default_rng(seed)
    queries, keys, depth, width = (int(size) for size in rng.choice(_SIZES, 4))
    heads = tuple(rng.integers(1, 4, rng.integers(4) if queries * keys < 2000 else rng.integers(2)))

    def tensor(lead, *matrix):
        x = rng.standard_normal((*lead, *matrix), np.float32) * np.float32(rng.choice([0.01, 1, 1, 4]))
        if rng.random() < 0.3:
            x = x * np.exp(2 * rng.standard_normal(matrix[rng.integers(2)])).mean() + rng.integers(-9, 9)
        if rng.random() < 0.3:
            x = x * np.exp(2 * rng.standard_normal((matrix[0], 1)))
        x = x.astype(np.float32)
        if rng.random() < 0.1:
            x.flat[rng.integers(x.size, size=3)] = rng.choice(np.append(_SPECIALS, _SIGNALLING_NAN), 3)
        return x

    case = Case(
        tensor(heads, queries, depth),
        tensor(_thinned(rng, heads, 0), depth, keys),
        tensor(_thinned(rng, heads, 0), keys, width),
        scale=float(rng.choice([depth**-0.5, depth**-0.5, 1, -0.3, 0])),
        fill=float(rng.choice([*FILLS, -3, 0])),
    )
    scores = (*heads, queries, keys)
    if rng.random() < 0.5:
        shape = _thinned(rng, scores, 2)
        case.bias = as_bias(_random_keep(rng, shape), rng.choice(FILLS))
        if rng.random() < 0.4:
            with np.errstate(all="ignore"):
                case.bias += tensor(shape[:-2], *shape[-2:])
    if rng.random() < 0.4:
        case.mask = _random_keep(rng, _thinned(rng, scores, 2))
    ranks = {"q": case.q.ndim, "k": case.k.ndim, "v": case.v.ndim, "y": len(scores)}
    if rng.random() < 0.5:
        case.perms = {name: rng.permutation(rank).tolist() for name, rank in ranks.items()}
    elif rng.random() < 0.7:
        case.perms = {"k": [*range(case.k.ndim - 2), case.k.ndim - 1, case.k.ndim - 2]}
    case.few_queries = (None, None, 16, 0)[seed % 4]
    return case


def _extremes(queries):
    """Every integer at its limit, which a saturating product would get wrong."""
    signs = np.where(np.arange(128) % 3, 1, -1).astype(np.float32)
    k = np.ones((256, 1), np.float32) * signs
    return Case(np.ones((queries, 256), np.float32), k, np.ones((128, 16), np.float32) * signs[:, None])


def named_cases():
    for queries in (1, 70):
        base = normal(queries, 150, 64, 64, heads=(2, 4))
        left_padded = causal(queries, 150) & (np.arange(150) >= np.array([0, 100])[:, None, None, None])
        cases = {
            "plain": base,
            "heads_last": replace(base, perms=HEADS_LAST),
            "grouped": replace(base, k=base.k[:, :2], v=base.v[:, :2], perms=HEADS_LAST),
            "grouped_unlike": replace(base, k=base.k[:, :2], v=base.v[:1, :1]),
            "scalar_bias_and_mask": replace(base, bias=np.float32(2), mask=np.array(True)),
            "bias_adds_heads": normal(queries, 20, heads=(), bias=np.arange(60).reshape(3, 1, 20) % 7),
            "bias_adds_rows": normal(1, 20, bias=np.arange(queries * 20).reshape(queries, 20) % 7),
            "extremes": _extremes(queries),
            "zeros": replace(base, q=0 * base.q, k=0 * base.k, v=0 * base.v),
            "no_keys": normal(queries, 0),
            "no_depth": normal(queries, 9, depth=0),
            "no_width": normal(queries, 9, width=0),
            "no_heads": normal(queries, 9, heads=(0, 2)),
            "deep": normal(queries, 9, depth=1500, width=300, heads=()),
        }
        for fill in FILLS:
            cases[f"bias{fill:.0e}"] = replace(base, bias=as_bias(left_padded, fill), perms=HEADS_LAST)
            cases[f"mask{fill:.0e}"] = replace(base, mask=left_padded, fill=fill)
        yield from ((f"{name}-{queries}", case) for name, case in cases.items())
    for queries, keys, size in (
        (2, 100, 64),
        (9, 130, 64),
        (15, 15, 32),
        (16, 16, 64),
        (16, 96, 128),
        (17, 16, 64),
    ):
        few = normal(queries, keys, size, size, heads=(1, 2), perms=HEADS_LAST, few_queries=16)
        yield f"few-{queries}-{keys}", few
        # A hidden key's value must not reach the result, though other keys of its run are seen.
        v = np.where(np.arange(keys)[:, None] == 3, np.float32(np.nan), few.v)
        yield (
            f"few-masked-{queries}-{keys}",
            replace(few, v=v, mask=causal(queries, keys) & (np.arange(keys) != 3)),
        )
    yield "no_queries", normal(0, 9)
