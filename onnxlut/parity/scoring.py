"""Scoring what a model gives against what the original gives."""

from collections.abc import Mapping

from onnxlut.errors import InputError
from onnxlut.inputs.interface import Feed
from onnxlut.parity.decoding import Step
from onnxlut.parity.metrics import FAILED_RUN, Accumulator, Metrics
from onnxlut.parity.thresholds import OutputThresholds
from onnxlut.runtime.runners import Outputs, RunError, Runner


def reference_outputs(run: Runner, feed: Feed, number: int, synthetic: bool) -> Outputs:
    try:
        return run(feed)
    except RunError as error:
        hint = ". Try another --shape, or give --inputs" if synthetic else ""
        what = "made-up sample" if synthetic else "sample"
        what = f"a step after {what}" if isinstance(feed, Step) else what
        raise InputError(
            f"{what} {number} does not fit: the original model fails on it with: {error}{hint}"
        ) from None


class Scorer:
    """Scores one model against the original, on every output."""

    def __init__(self, run: Runner, thresholds: Mapping[str, OutputThresholds]) -> None:
        self._run = run
        self._accumulators = {
            name: Accumulator(output.kind, output.axis) for name, output in thresholds.items()
        }
        self._last: Outputs = {}
        self._cache: Feed = {}

    def add(self, feed: Feed, expected: Outputs) -> Outputs:
        if isinstance(feed, Step):  # Errors build up in a cache, so the model gets its own back.
            self._cache |= {a: self._last.get(b, feed[a]) for a, b in feed.presents.items()}
        else:
            self._cache = {}
        self._last = {}
        try:
            actual = self._last = self._run(feed | self._cache)
        except RunError as error:
            for accumulator in self._accumulators.values():
                accumulator.fault = f"{FAILED_RUN}: {error}"
            return {}
        for name, accumulator in self._accumulators.items():
            accumulator.add(expected[name], actual[name])
        return actual

    def metrics(self) -> dict[str, Metrics]:
        return {name: accumulator.result() for name, accumulator in self._accumulators.items()}


def budget_used(thresholds: Mapping[str, OutputThresholds], metrics: Mapping[str, Metrics]) -> float:
    return max(thresholds[name].budget_used(measured) for name, measured in metrics.items())
