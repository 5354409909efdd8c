"""Running a `.ort` file against the `.onnx` that it was made from."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from onnxlut.errors import CheckError, InputError
from onnxlut.packaging.converter import reference_session
from onnxlut.runtime import sessions

# Of an output's largest magnitude. Both run the same kernels, so the usual difference is none.
TOLERANCE = 1e-5


def largest_difference(
    source: Path, converted: Path, label: str, style: str, feeds: Iterable[Mapping[str, Any]]
) -> float:
    """The largest difference in any output, as a share of its largest magnitude, if that is tolerable."""
    reference, worst = reference_session(source, style), 0.0
    try:
        candidate = sessions.session(converted, options=sessions.quiet_options())
    except Exception as error:
        raise _mismatch(label, f"does not load ({sessions.describe(error)})") from None
    names = [output.name for output in reference.get_outputs()]
    for feed in feeds:
        expected = _run_source(reference, feed, label)
        try:
            found = candidate.run(names, feed)
        except Exception as error:
            raise _mismatch(label, f"does not run ({sessions.describe(error)})") from None
        for number, name in enumerate(names):
            gap = difference(expected[number], found[number])
            if gap > TOLERANCE and difference(expected[number], _run_source(reference, feed, label)[number]):
                raise InputError(f"{label} gives another {name!r} on each run, so it needs --no-check")
            if gap > TOLERANCE:
                raise _mismatch(label, f"gives another {name!r} (off by {gap:.2g} of its largest value)")
            worst = max(worst, gap)
    return worst


def difference(expected: Any, found: Any) -> float:
    """For tensors, and for the sequences and maps that ONNX Runtime gives as lists and dicts."""
    if isinstance(expected, dict):
        same_keys = expected.keys() == found.keys()
        return difference([*expected.values()], [found[key] for key in expected]) if same_keys else np.inf
    if isinstance(expected, list):
        return max(map(difference, expected, found), default=0.0) if len(expected) == len(found) else np.inf
    a, b = np.asarray(expected), np.asarray(found)
    if a.dtype.kind != "f" or (a.dtype, a.shape) != (b.dtype, b.shape):
        return 0.0 if a.dtype == b.dtype and np.array_equal(a, b) else np.inf
    finite = np.isfinite(a)
    if not np.array_equal(a[~finite], b[~finite], equal_nan=True) or not np.isfinite(b[finite]).all():
        return np.inf
    a, b = a[finite].astype(np.float64), b[finite].astype(np.float64)
    gap = float(np.abs(a - b).max(initial=0))
    return gap and gap / float(np.maximum(np.abs(a), np.abs(b)).max())


def _run_source(session: onnxruntime.InferenceSession, feed: Mapping[str, Any], label: str) -> list[Any]:
    try:
        return list(session.run(None, feed))
    except Exception as error:
        raise InputError(
            f"{label} does not run on the inputs for the check: {sessions.describe(error)}. "
            "Give others with --inputs or --shape, or use --no-check"
        ) from None


def _mismatch(label: str, fault: str) -> CheckError:
    return CheckError(f"the .ort made from {label} {fault}, so it was not kept")
