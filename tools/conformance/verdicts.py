"""Judging a runtime's output against ONNX Runtime's, and what each cell of the matrix should be."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onnxlut.arithmetic.floats.catalog import Function
from tools.conformance import cases

Array = NDArray[Any]

RUNTIMES = {
    "web": "onnxruntime-web",
    "openvino": "OpenVINO",
    "tract": "tract",
    "mnn": "MNN",
    "opencv": "OpenCV",
    "ncnn": "ncnn",
    "qnn": "QNN",
    "iree": "IREE",
    "tvm": "TVM",
    "rknn": "RKNN",
}
# These take seconds for each model, so they run only some rows.
COMPILERS = {
    "qnn": (*cases.EDGE_ROWS, *cases.BY_HEAD_ROWS),
    "iree": (*cases.EDGE_ROWS, *cases.BY_HEAD_ROWS),
    "tvm": (cases.EDGE_DEFAULT, cases.EDGE_NO_DIVIDER, cases.EDGE_WEIGHTS, cases.BY_HEAD),
    "rknn": (cases.EDGE_FLOAT, cases.EDGE_WEIGHTS, cases.BY_HEAD_WEIGHTS),
}

# From best to worst.
SAME, CLOSE, DIFFERS, FAILS = KINDS = ("same bits", "close", "differs", "fails")

# A whole model's other ops round differently on each runtime, which moves indices and 8-bit values by one.
# So it is held to its SQNR against the float original, which may be this much below ONNX Runtime's.
_MOST_LOSS_DB = 3.0
# Float16 has a noise of its own, so there this SQNR is enough, whatever the loss.
_ENOUGH_DB = {"qnn": 33.0, "rknn": 33.0}

# Every other cell must be SAME, or CLOSE for a whole model.
_KNOWN_LIMITS = {
    **{(row, "ncnn"): FAILS for row in cases.EXACT_ROWS if row != cases.CONTROL},
    # Their Clip turns NaN into a number. MNN's Relu makes NaN of -inf, and OpenCV flushes subnormals.
    **{(cases.EXTREME_FLOATS, name): DIFFERS for name in ("openvino", "tract", "mnn", "opencv")},
    # These two do integer arithmetic in float32, so above 2^24 they are exact only by luck.
    **{(row, name): DIFFERS for row in (cases.LONG_NARROW, cases.LONG_WIDE) for name in ("openvino", "mnn")},
    **{(cases.HUGE_SUMS, name): DIFFERS for name in ("openvino", "tract", "mnn")},
    # MNN has no MatMulInteger. Its converter folds only the pattern that ONNX Runtime's quantizer writes.
    **{(row, "mnn"): FAILS for row in (cases.MINILM_QUANTIZED, cases.MINILM_NO_DIVIDER, cases.SMALL_ORT)},
    **{(row, "mnn"): FAILS for row in (cases.EDGE_DEFAULT, cases.EDGE_NO_DIVIDER, cases.EDGE_REXP)},
    (cases.BY_HEAD, "mnn"): FAILS,
}


@dataclass(frozen=True)
class Verdict:
    kind: str
    detail: str = ""
    loss: float = 0.0

    @property
    def badness(self) -> tuple[int, float]:
        return KINDS.index(self.kind), self.loss


@dataclass(frozen=True)
class Bound:
    """A runtime may fuse a product and a sum, and so change a function's bits, but not its stated error."""

    function: Function
    x: Array

    def judge(self, found: Array) -> Verdict:
        with np.errstate(all="ignore"):
            exact = self.function.exact(self.x.astype(np.float64))
            near = np.isclose(found, exact, self.function.relative, self.function.absolute, equal_nan=True)
            wrong = self.x[~near & (found != exact.astype(np.float32))]
        if wrong.size:
            return Verdict(DIFFERS, f"{wrong.size:,} values are past the stated error, as at {wrong[0]:.3g}")
        return Verdict(CLOSE, "in bound")


def judge(
    expected: Array, found: Array | str, original: Array | Bound | None = None, runtime: str = ""
) -> Verdict:
    """`original` is the output of the model before the rewrite, where the same bits cannot be asked."""
    if isinstance(found, str):
        return Verdict(FAILS, found)
    if (found.dtype, found.shape) != (expected.dtype, expected.shape):
        return Verdict(FAILS, f"gave {found.dtype} {found.shape} for {expected.dtype} {expected.shape}")
    if found.tobytes() == expected.tobytes():
        return Verdict(SAME)
    if isinstance(original, Bound):
        return original.judge(found)
    if not np.isfinite(found).all():
        return Verdict(FAILS, "gave values that are not finite")
    if original is None:
        return Verdict(DIFFERS, f"{np.count_nonzero(found != expected):,} of {found.size:,} values differ")
    loss = float(10 * np.log10(np.square(found - original).sum() / np.square(expected - original).sum()))
    level = 10 * np.log10(np.square(original).sum() / np.square(found - original).sum())
    close = loss <= _MOST_LOSS_DB or level > _ENOUGH_DB.get(runtime, np.inf)
    return Verdict(CLOSE if close else DIFFERS, f"{round(-loss, 1) + 0:+.1f} dB", loss)


def is_acceptable(row: str, runtime: str, verdict: Verdict) -> bool:
    worst = _KNOWN_LIMITS.get((row, runtime), SAME if row in cases.EXACT_ROWS else CLOSE)
    return KINDS.index(verdict.kind) <= KINDS.index(worst)
