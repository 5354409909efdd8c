"""Flattening a tensor for a look-up, and giving the result its shape back.

GatherElements on flat indices is the fast look-up, and the only large one that every toolchain gets right.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from onnxlut.analysis.sizes import Dims
from onnxlut.model.fragment import Fragment

# ONNX Runtime gives each row of indices to one thread, and each row needs its own copy of the table.
_MOST_LANES = 4
_TOO_SMALL_FOR_THREADS = 2**15


@dataclass(frozen=True)
class Layout:
    """The shape of the tensor `like`, whose proved sizes are `dims`. Its flat form has `lanes` rows."""

    f: Fragment
    like: str
    dims: Dims | None
    lanes: int = 1

    def size(self, axis: int) -> int | None:
        size = self.dims[axis] if self.dims else None
        return size if isinstance(size, int) else None

    def reduced(self, like: str, axis: int) -> "Layout":
        """That of a tensor with one value for each row."""
        dims = list(self.dims or ())
        if dims:
            dims[axis] = 1
        return Layout(self.f, like, tuple(dims) or None)

    def threaded(self) -> "Layout":
        """With as many lanes as are sure to divide the elements."""
        known = math.prod(self._known)
        small = len(self._known) == len(self.dims or ()) and known < _TOO_SMALL_FOR_THREADS
        if small or not known or self.f.opset < 11 or not (self._constant or self.f.opset >= 14):
            return self
        return replace(self, lanes=math.gcd(known, _MOST_LANES))

    def flatten(self, x: str) -> str:
        return self.f.op("Reshape", x, self.f.ints(-1) if self.lanes == 1 else self.f.ints(self.lanes, -1))

    def restore(self, flat: str) -> str:
        if self._constant:
            return self.f.op("Reshape", flat, self.f.ints(*self._constant))
        return self.f.restore_shape(flat, self.like)

    @cached_property
    def _known(self) -> list[int]:
        return [size for size in self.dims or () if isinstance(size, int)]

    @cached_property
    def _constant(self) -> list[int] | None:
        """The shape as Reshape takes it, which can work out one size."""
        if not self.dims or len(self.dims) - len(self._known) > 1 or not all(self._known):
            return None
        return [size if isinstance(size, int) else -1 for size in self.dims]
