"""The inputs of the stored models, from integer arithmetic alone, so that they are the same everywhere."""

import hashlib
import math

import numpy as np


def values(salt, *shape):
    """Multiples of 1/512 from -4 to 4."""
    stream = hashlib.shake_128(salt.encode()).digest(2 * math.prod(shape))
    return (np.frombuffer(stream, "<i2").reshape(shape) // 16).astype(np.float32) / 512


def scores(length):
    """Flat rows pass the end of a sum table, and the last rows hold each special value."""
    x = values("x", 2, 6, length) * np.float32([0, 0.125, 1, 8, 1, 1])[:, None]
    x[0, 4, ::2], x[0, 5] = -np.inf, -np.inf
    x[1, 4, :2], x[1, 5, 1:] = (np.inf, np.nan), np.finfo(np.float32).min
    return {"x": x}


def attention(queries, keys):
    """Some of K's channels have an offset or an outlier's size, and some rows are masked everywhere."""
    q, k, v = values("q", 2, 4, queries, 24), values("k", 2, 4, keys, 24), values("v", 2, 4, keys, 24)
    k[..., 0], k[..., 1], q[..., 1] = k[..., 0] + 20, k[..., 1] * 32, q[..., 1] / 32
    keep = np.tri(queries, keys, keys - queries, dtype=bool)
    keep[-1] &= queries == 1
    padding = np.zeros((2, 1, 1, keys), np.float32)
    padding[1, ..., keys // 2 :] = -np.inf
    feed = {"q": q, "k": k, "v": v, "keep": keep, "padding": padding, "bias": values("b", 4, queries, keys)}
    feed |= {f"{name}_tokens": feed[name].swapaxes(1, 2).copy() for name in "qkv"}
    return feed | {
        "k_groups": k[:, :2].copy(),
        "v_groups": v[:, :2].copy(),
        "q_one": q[0, 0],
        "v_one": v[0, 0],
    }


# Up to 8 queries take the float path, and more the integer one, in blocks of 64 keys.
FEEDS = {
    "softmax": {f"rows of {length}": scores(length) for length in (3, 37, 700)},
    "flatten": {f"rows of {length}": scores(length) for length in (3, 37)},
    "attention": {f"{q} by {k}": attention(q, k) for q, k in ((1, 150), (8, 20), (9, 20), (70, 150))},
}


def digest(array):
    return hashlib.sha256(f"{array.dtype} {array.shape}".encode() + array.tobytes()).hexdigest()[:16]


def group_query(new, past):
    """Four heads of 8 over two, packed."""
    feed = {
        "qkv": values("qkv", 1, new, 64),
        "last": np.int32([past + new - 1]),
        "total": np.int32([past + new]),
    }
    feed |= {name: values(name, 1, 2, past, 8) for name in ("keys", "values")}
    return feed | {name: values(name, 128, 4) / 4 for name in ("cos", "sin")}


def self_attention(new, past):
    """Four heads of 8 over two, packed, with six channels that rotate."""
    feed = dict.fromkeys("qkv", values("qkv", 1, new, 64)) | {"bias": values("bias", 1, 1, new, past + new)}
    feed |= {name: values(name, 1, 2, past, 8) for name in ("past_key", "past_value")}
    return feed | {name: values(name, 1, 1, new, 6) / 4 for name in ("cos", "sin")}
