"""8-bit weights for our own products and look-ups, each stored once however it is read."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np

from onnxlut.analysis.fact import Array
from onnxlut.model.editor import Editor
from onnxlut.model.files.weights import Model
from onnxlut.model.scope import Scope
from onnxlut.quantize.ort_quantizer import quantize_levelled
from onnxlut.quantize.rounding import round_against_mean
from onnxlut.quantize.settings import Quantization
from onnxlut.quantize.smoothing import Rotation
from onnxlut.quantize.weights import Weight

# On x86 without VNNI, ONNX Runtime adds two neighbouring products in 16 bits, and saturates.
# 255 * 128 fits, and two weights that add up to less than 128 round to at most that.
_LARGEST_PAIR = 128
_PAIR_LIMIT = np.float32((_LARGEST_PAIR - 0.1) / 127)
_LEAST_PEAK = np.float32(2.0**-100)


@dataclass(eq=False)
class Matrix:
    """`values` as it will be stored. The first product that reads it decides the axis of its scales."""

    root: Scope
    values: Weight
    name: str
    channel_axis: int = 0  # Each slice along it has a scale, where no product decides.
    looked_up: bool = False
    summed_axes: list[int] = field(default_factory=list)  # Those that products sum over.
    rotation: Rotation | None = None  # Undone along `inner_axis`.
    output_rotation: Rotation | None = None  # Done to the columns, for a later product.
    input_means: list[Array] = field(default_factory=list)  # Of those products whose input was measured.
    scales: Array = field(default_factory=lambda: np.ones((), np.float32))  # They broadcast to `values`.

    @property
    def inner_axis(self) -> int:
        """The axis of a true matrix that one scale spans."""
        return self.summed_axes[0] if self.summed_axes else 1 - self.channel_axis

    def rows(self) -> Array:
        """With `inner_axis` first."""
        return self.values.load().swapaxes(0, self.inner_axis)


class Matrices:
    def __init__(self, model: Model, editor: Editor, settings: Quantization) -> None:
        self._model, self._editor, self._settings = model, editor, settings
        self._saturates = not (settings.reduce_range or settings.weights_only)
        self._known: dict[Hashable, tuple[Matrix, bool]] = {}
        self._alike: dict[Hashable, list[Matrix]] = defaultdict(list)
        self.all: list[Matrix] = []

    def add(self, root: Scope, values: Weight, may_transpose: bool) -> tuple[Matrix, bool]:
        """The matrix that holds these values, and whether it holds them transposed."""
        key = (root, values.key, may_transpose)
        if key not in self._known:
            array = values.load()
            # The diagonal is the same both ways round, and tells nearly all matrices apart.
            alike = self._alike[root, min(array.shape), array.size, array.diagonal()[:64].tobytes()]
            ways = [(matrix, turned) for matrix in alike for turned in (False, True)[: 1 + may_transpose]]
            same = (way for way in ways if np.array_equal(way[0].values.load(), array.T if way[1] else array))
            if (found := next(same, None)) is None:
                found = self._new(root, values, 0), False
                alike.append(found[0])
            self._known[key] = found
        return self._known[key]

    def add_tensor(self, root: Scope, values: Weight, channel_axis: int) -> Matrix:
        """Weights of any rank that no product of ours reads."""
        key = (root, values.key, "axis", channel_axis % len(values.dims))
        if key not in self._known:
            self._known[key] = self._new(root, values, key[-1]), False
        return self._known[key][0]

    def _new(self, root: Scope, values: Weight, channel_axis: int) -> Matrix:
        self.all.append(
            Matrix(root, values, self._editor.unique(f"{values.names[0]}_quantized"), channel_axis)
        )
        return self.all[-1]

    def quantize(self, progress: Callable[[str], None]) -> None:
        """Store each matrix in 8 bits, and fill in its scales."""
        for done, matrix in enumerate(self.all, 1):
            progress(f"Quantizing weights: {done} of {len(self.all)}")
            if matrix.rotation:
                values = matrix.rotation.of_weights(matrix.rows()).swapaxes(0, matrix.inner_axis)
            else:
                values = matrix.values.load()
            values = matrix.output_rotation.of_rows(values) if matrix.output_rotation else values
            peaks = self._peaks(values, matrix)
            integers, scale = self._round(values / peaks, matrix)
            matrix.scales = peaks * scale
            self._editor.store(matrix.root, self._model.tensor(integers, matrix.name))

    def _round(self, levelled: Array, matrix: Matrix) -> tuple[Array, Array]:
        axis, reduce_range = matrix.inner_axis, self._settings.reduce_range
        mean = np.sum(matrix.input_means if len(set(matrix.summed_axes)) == 1 else [], 0)
        if not mean.any():
            return quantize_levelled(levelled, reduce_range)
        mean = matrix.rotation.of_rows(mean) if matrix.rotation else mean
        largest_pair = _LARGEST_PAIR if self._saturates else None
        integers, scale = round_against_mean(levelled.swapaxes(0, axis), mean, reduce_range, largest_pair)
        return integers.swapaxes(0, axis), scale

    def _peaks(self, values: Array, matrix: Matrix) -> Array:
        """What each channel is divided by."""
        settings, channel_axis = self._settings, 1 - matrix.inner_axis
        across = tuple(
            axis for axis in range(values.ndim) if axis != channel_axis or not settings.per_channel
        )
        peaks = np.maximum(_largest(values, across), _LEAST_PEAK)
        for axis in sorted(set(matrix.summed_axes)) if self._saturates else ():
            if axis in across:
                peaks = np.maximum(peaks, _largest(_pairs(values, axis), across) / _PAIR_LIMIT)
            else:  # The two weights of a pair have different scales, so all make room together.
                peaks = peaks * np.maximum(_largest(_pairs(values / peaks, axis), (0, 1)) / _PAIR_LIMIT, 1)
        return np.asarray(np.minimum(peaks, np.finfo(np.float32).max), np.float32)


def _largest(values: Array, axes: tuple[int, ...]) -> Array:
    high, low = values.max(axes, keepdims=True, initial=0), values.min(axes, keepdims=True, initial=0)
    return np.asarray(np.maximum(high, -low))


def _pairs(values: Array, axis: int) -> Array:
    """The sums of elements 0 and 1, 2 and 3, and so on."""
    rows = values.swapaxes(0, axis)
    with np.errstate(over="ignore"):
        return np.asarray(rows[:-1:2] + rows[1::2]).swapaxes(0, axis)
