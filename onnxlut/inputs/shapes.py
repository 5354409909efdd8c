"""Choosing a size for each dynamic dimension, so that the inputs agree and rows are long."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from onnxlut.errors import InputError
from onnxlut.inputs.interface import Port, shape_text

Shapes = Mapping[str, Sequence[int]]

CACHE_SWITCH = "use_cache_branch"
SEQUENCE = 128


@dataclass(frozen=True)
class Extent:
    """How large a feed is, where the model leaves that open."""

    batch: int = 2
    length: int = SEQUENCE
    side: int = 512
    samples: int = 48_000
    other: int = 4


def parse_shapes(texts: Iterable[str]) -> dict[str, tuple[int, ...]]:
    """From `NAME=1x128`, where NAME is an input or a symbolic dimension."""
    shapes = {}
    for text in texts:
        name, _, sizes = text.rpartition("=")
        if not name or not re.fullmatch(r"\d{1,10}([x,]\d{1,10})*", sizes.strip().lower()):
            raise InputError(f"--shape {text!r} should look like input_ids=1x128")
        shapes[name] = tuple(map(int, re.findall(r"\d+", sizes)))
    return shapes


def is_cache(port: Port) -> bool:
    return bool(re.search("past|cache", port.name.lower())) and len(port.dims or ()) >= 3


def _role(port: Port, axis: int, has_cache: bool) -> str:
    dims, name = port.dims or (), port.name.lower()
    symbol, rank = str(dims[axis] or "").lower(), len(dims)
    is_float = port.dtype.kind == "f"
    if "batch" in symbol or (axis == 0 and rank > 1 and not re.search("seq|len|time|token", symbol)):
        return "batch"
    if rank == 1 and re.search("mask|len", name) and not re.search("seq|token", symbol):
        return "batch"
    if "encoder" in name or "encoder" in symbol:
        return "source"
    if is_cache(port):
        return "past" if axis == rank - 2 or re.search("past|seq", symbol) else "other"
    if "channel" in symbol:
        return "channels"
    if re.search("height|width", symbol) or (re.search("pixel|image", name) and axis >= rank - 2):
        return "side"
    if "mask" in name and axis == rank - 1:
        return "total" if has_cache else "sequence"
    if is_float and rank == 2 and re.search("audio|wave|input_values", name):
        return "samples"
    # Long rows matter on the last two axes, and more would multiply into a huge tensor.
    return "sequence" if axis >= rank - 2 or re.search("seq|len|time|token", symbol) else "other"


class Sizes:
    """`roles` holds what each kind of dimension is in this feed, such as "past" and "sequence"."""

    def __init__(
        self,
        ports: Mapping[str, Port],
        given: Shapes,
        longest: int | None,
        cached: bool,
        extent: Extent | None = None,
    ) -> None:
        extent = extent or Extent()
        self._has_cache = any(map(is_cache, ports.values()))
        length = min(extent.length, longest or extent.length)
        past = length // 2 if self._has_cache and cached else 0
        # Exporters trace the cached branch of an encoder-decoder model with one new token.
        stepwise = past and (CACHE_SWITCH in ports or any("encoder" in name for name in ports))
        self.roles = {
            **{
                "batch": extent.batch,
                "source": length,
                "past": past,
                "sequence": 1 if stepwise else length - past,
            },
            **{"channels": 3, "side": extent.side, "samples": extent.samples, "other": extent.other},
        }
        self._ports, self._given = ports, given
        self._symbols: dict[str, int] = {}
        self._bind_fixed()
        for name, sizes in given.items():
            self._bind_given(name, sizes)

    def _bind_fixed(self) -> None:
        """Token ids of a fixed shape, such as one new token, decide what goes with them."""
        for port in self._ports.values():
            if port.name.endswith("input_ids") and len(port.dims or ()) == 2:
                for role, size in zip(("batch", "sequence"), port.dims or (), strict=True):
                    if isinstance(size, int):
                        self.roles[role] = size

    def _bind_given(self, name: str, sizes: Sequence[int]) -> None:
        if name in self._ports:
            port = self._ports[name]
            if not port.admits(tuple(sizes)):
                raise InputError(
                    f"--shape gives {name!r} the shape {shape_text(tuple(sizes))}, but it is {port}"
                )
            places = [(port, axis, size) for axis, size in enumerate(sizes) if port.dims]
        else:
            places = [
                (port, axis, sizes[0])
                for port in self._ports.values()
                for axis, symbol in enumerate(port.dims or ())
                if symbol == name and len(sizes) == 1
            ]
            if not places:
                inputs = ", ".join(self._ports)
                raise InputError(f"--shape names {name!r}, which is not a dimension or an input ({inputs})")
        for port, axis, size in places:
            symbol = (port.dims or ())[axis]
            if not isinstance(symbol, int):
                self.roles[_role(port, axis, self._has_cache)] = size
            if isinstance(symbol, str):
                self._symbols[symbol] = size

    def shape(self, port: Port) -> tuple[int, ...]:
        if port.name in self._given:
            return tuple(self._given[port.name])
        if port.dims is None:
            raise InputError(
                f"input {port.name!r} has no declared shape: give --shape {port.name}=..., or --inputs"
            )
        return tuple(self._size(port, axis, size) for axis, size in enumerate(port.dims))

    def _size(self, port: Port, axis: int, size: int | str | None) -> int:
        if isinstance(size, int):
            return size
        role = _role(port, axis, self._has_cache)
        wanted = self.roles.get(role, self.roles["past"] + self.roles["sequence"])
        return wanted if size is None else self._symbols.setdefault(size, wanted)
