"""Q, K or V as the op takes it: evenly spaced heads in a tensor's channels, perhaps rotated."""

from dataclasses import dataclass

import numpy as np

from onnxlut.analysis.fact import Array
from onnxlut.arithmetic.self_attention import partners, signs
from onnxlut.ops.attention.self_attention.channels import Channels, Value


@dataclass(frozen=True)
class Table:
    """For each channel that rotates, the column of `value` that it takes, and with which sign."""

    value: Value
    width: int  # That it is broadcast to.
    columns: tuple[int, ...]
    signs: tuple[int, ...]

    @property
    def is_in_order(self) -> bool:
        return self.columns == tuple(range(self.width))


@dataclass(frozen=True)
class Rotation:
    pairs: int
    interleaved: bool
    cos: Table
    sin: Table


@dataclass(frozen=True)
class Heads:
    source: Value
    count: int
    size: int
    start: int
    stride: int
    rotation: Rotation | None
    passed: tuple[Value, ...]  # The values that the op makes needless.


def read_heads(channels: Channels, perm: tuple[int, ...], tables: list[tuple[Value, int]]) -> Heads | None:
    """`perm` brings the channels to [batch, heads, tokens, size]."""
    elements = channels.elements.transpose(perm)[0, :, 0]
    count, size = elements.shape
    first, second = elements["first"], elements["second"]
    reach = np.count_nonzero(second["sign"][0])
    start = int(min(first["channel"][0].min(), second["channel"][0, :reach].min(initial=2**30)))
    stride = int(first["channel"][1, 0] - first["channel"][0, 0]) if count > 1 else size
    own = start + stride * np.arange(count)[:, None] + np.arange(size)

    still = first[:, reach:]
    copied = (still["channel"] == own[:, reach:]) & (still["sign"] == 1) & (still["table"] == 0)
    rotation = _rotation(elements[:, :reach], own[:, :reach], tables) if reach else None
    if stride < 0 or not copied.all() or (reach and not rotation):
        return None
    return Heads(channels.source, count, size, start, stride, rotation, channels.passed)


def _rotation(elements: Array, own: Array, tables: list[tuple[Value, int]]) -> Rotation | None:
    pairs, odd = divmod(own.shape[1], 2)
    in_order = elements["first"]["channel"] == own
    straight = np.where(in_order, elements["first"], elements["second"])
    crossed = np.where(in_order, elements["second"], elements["first"])
    if odd or (straight["channel"] != own).any():
        return None
    for interleaved in (False, True):
        if (crossed["channel"] == own[:, partners(pairs, interleaved)]).all():
            cos, sin = _table(straight, 1, tables), _table(crossed, signs(pairs, interleaved), tables)
            return Rotation(pairs, interleaved, cos, sin) if cos and sin else None
    return None


def _table(terms: Array, usual_signs: Array | int, tables: list[tuple[Value, int]]) -> Table | None:
    numbers = set(terms["table"].ravel().tolist())
    found = {tables[number - 1] for number in numbers if number}
    alike = all((terms[field] == terms[field][0]).all() for field in ("sign", "column"))
    if 0 in numbers or len(found) != 1 or not alike:
        return None
    flips = (terms["sign"][0] * usual_signs).astype(int)
    value, width = found.pop()
    return Table(value, width, tuple(terms["column"][0].tolist()), tuple(flips.tolist()))
