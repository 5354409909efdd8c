"""Where a softmax's rows lie, once other ops have moved its values about."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from onnx import NodeProto

from onnxlut.analysis.fact import Fact
from onnxlut.analysis.shapes import axes_of
from onnxlut.analysis.sizes import Dims, product
from onnxlut.model.protos import attribute


@dataclass(frozen=True)
class Rows:
    """Values that differ only along `axes` come from one row. With `peak`, its largest is among them.

    Axes count from the end where the rank is known.
    """

    axes: frozenset[int] = frozenset()
    rank: int | None = None
    peak: bool = False

    @classmethod
    def of_softmax(cls, axis: int, flatten: bool, rank: int | None) -> "Rows":
        axis = cls(rank=rank).axis(axis)
        if flatten and axis >= 0:
            return cls(frozenset({axis, -1}))
        return cls(frozenset(range(axis, 0) if flatten else [axis]), rank, peak=True)

    def axis(self, axis: int) -> int:
        return axis - self.rank if self.rank and axis >= 0 else axis

    def hold(self, axes: Iterable[int]) -> bool:
        return {self.axis(axis) for axis in axes} <= self.axes

    def span(self, axes: Iterable[int]) -> bool:
        """Whether each stretch along these axes is sure to hold the peak of a row."""
        return self.peak and self.axes <= {self.axis(axis) for axis in axes}

    def may_cross(self, axis: int) -> bool:
        axis = self.axis(axis)
        return any(axis == own or (axis < 0) != (own < 0) for own in self.axes)

    def spliced(self, axis: int, count: int) -> "Rows":
        """With `count` axes in the place of one."""
        axis = self.axis(axis)
        if axis >= 0 or any(own >= 0 for own in self.axes):
            return Rows()
        axes = {own if own > axis else own + 1 - count for own in self.axes - {axis}}
        axes |= set(range(axis + 1 - count, axis + 1) if axis in self.axes else ())
        return Rows(frozenset(axes), self.rank and self.rank + count - 1, self.peak)

    def reduced(self, axes: Sequence[int], keep: bool) -> "Rows":
        gone = sorted({self.axis(axis) for axis in axes})
        rows = self
        for axis in () if keep else gone:
            rows = replace(rows, rank=None).spliced(axis, 0)
        return replace(rows, rank=self.rank and self.rank - (0 if keep else len(gone)))


def moved(rows: Rows, node: NodeProto, inputs: Sequence[Fact], result: Fact) -> Rows:
    """The rows after an op that only moves values."""
    op, axis = node.op_type, attribute(node, "axis", 0)
    if op in ("Reshape", "Flatten", "Squeeze", "Unsqueeze"):
        by_axes = _with_unit_axes(rows, node, inputs) if "queeze" in op else None
        return by_axes or _reshaped(rows, inputs[0].dims, result.dims)
    if op == "Transpose":
        perm = attribute(node, "perm", []) or list(range(rows.rank or 0))[::-1]
        rank, own = len(perm), {axis % max(len(perm), 1) for axis in rows.axes}
        axes = frozenset(new - rank for new, old in enumerate(perm) if old in own)
        return Rows(axes, rank, rows.peak) if perm else Rows()
    if op == "Concat":
        return Rows() if rows.may_cross(axis) else rows
    if op == "Expand":
        return replace(rows, rank=result.rank) if all(axis < 0 for axis in rows.axes) else Rows()
    if op in ("Slice", "Split"):
        cut = [axis] if op == "Split" else inputs[3].ints if any(node.input[3:4]) else attribute(node, "axes")
        return replace(rows, peak=rows.peak and bool(cut) and not any(map(rows.may_cross, cut or ())))
    if op == "Gather" and inputs[1].rank is not None:
        return replace(rows.spliced(axis, inputs[1].rank), peak=rows.peak and not rows.may_cross(axis))
    if op == "GatherElements" and rows.hold([axis]):
        return replace(rows, peak=False)
    return rows if op in ("Identity", "Cast", "Dropout", "Tile") else Rows()


def _with_unit_axes(rows: Rows, node: NodeProto, inputs: Sequence[Fact]) -> Rows | None:
    axes = axes_of(node, inputs)
    if not axes or rows.rank is None:
        return None
    if node.op_type == "Squeeze":
        return rows.reduced(axes, keep=False)
    rank = rows.rank + len(axes)
    kept = [axis - rank for axis in range(rank) if axis not in axes and axis - rank not in axes]
    own = frozenset(kept[axis] for axis in rows.axes if -len(kept) <= axis < 0)
    return Rows(own, rank, rows.peak)


def _reshaped(rows: Rows, before: Dims | None, after: Dims | None) -> Rows:
    """Rows that are the last axes stay in one piece, so they are the last axes again if the sizes fit."""
    if not before or not after or not rows.axes or max(rows.axes) >= 0:
        return Rows()
    start = min(rows.axes)
    if start < -len(before) or any(before[axis] != 1 for axis in range(start, 0) if axis not in rows.axes):
        return Rows()
    for cut in range(len(after)):
        axes = frozenset(range(cut - len(after), 0))
        parts = (before[start:], after[cut:]), (before[:start], after[:cut])
        if any(product(a) == product(b) is not None for a, b in parts):
            return Rows(axes, len(after), rows.peak)
    return Rows()
