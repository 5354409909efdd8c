"""Parity as a pytest assertion."""

from typing import Any

from onnxlut import verify  # First, so that the modules below are imported under its lock.
from onnxlut.model.files.load import ModelSource
from onnxlut.model.files.text import printable
from onnxlut.parity.feeds import Inputs
from onnxlut.parity.reports.tables import feed_summary
from onnxlut.parity.result import VerifyResult


def assert_parity(
    original: ModelSource, rewritten: ModelSource, inputs: Inputs | None = None, **options: Any
) -> VerifyResult:
    """Raise `AssertionError`, with the failed thresholds and advice, unless `onnxlut.verify` passes."""
    __tracebackhide__ = True
    result = verify(original, rewritten, inputs, **options)
    if not result.passed:
        lines = [f"Parity failed on {feed_summary(result)}.", *result.failures, *result.advice]
        raise AssertionError("\n".join(map(printable, lines)))
    return result
