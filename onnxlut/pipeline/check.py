"""The rewrite's own check: the result loads, runs where the original does, and gives the same shapes.

It compares no values, which is `verify`'s job. So the original first runs with zeros for its large weights,
which costs almost nothing, and runs as it is only to confirm a difference.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from onnx import ModelProto, NodeProto, TensorProto, helper

from onnxlut.analysis.facts import Facts
from onnxlut.errors import CheckError, InputError
from onnxlut.inputs.interface import Feed, shape_text
from onnxlut.inputs.synthetic import small_feeds
from onnxlut.model.files.load import PROTOBUF_LIMIT
from onnxlut.model.files.weights import Model, is_external
from onnxlut.model.protos import FLOAT_TYPES, all_nodes, is_op
from onnxlut.model.scope import Scope, Scopes
from onnxlut.pipeline.report import RewriteReport
from onnxlut.pipeline.shaping.inputs import fix_inputs
from onnxlut.runtime.trials import Failure, Layout, OutputShapes, Trial, trial

# ONNX Runtime's optimizer takes more than linear time, so a larger graph is checked without it.
_MOST_NODES_TO_OPTIMIZE = 5000
_LARGE_BYTES = 1 << 18
_WEIGHT_TYPES = (TensorProto.FLOAT, TensorProto.FLOAT16, TensorProto.INT8, TensorProto.UINT8)
_RUNS = 2


class Check:
    """Make it before the passes change `model`."""

    def __init__(self, model: Model, source: Path | ModelProto, shapes: Mapping[str, Sequence[int]]) -> None:
        self._source, self._size = source, model.size
        self._original, self._zeros = _without_large_weights(model)
        self._obstacle, self._feeds = "", list[Feed]()
        fixed = model.copy().proto
        try:
            fix_inputs(fixed.graph, shapes)
            self._feeds = small_feeds(fixed)
        except InputError as error:  # After the colon comes advice for `verify`.
            self._obstacle = str(error).partition(": give")[0]

    def run(self, model: Model, result: Path | bytes, report: RewriteReport) -> None:
        """Raises `CheckError` if the result is at fault."""
        optimize = sum(1 for _ in all_nodes(model.proto)) <= _MOST_NODES_TO_OPTIMIZE
        cases = self._cases()
        tried = trial(result, report.bytes_after, [feed for feed, _ in cases], optimize=optimize)
        if tried.load_failure:
            report.notices.append(self._excuse(tried.load_failure, optimize))
            return
        report.checked = True
        for (feed, expected), outcome in zip(cases, tried.runs, strict=False):
            doubt = "" if outcome == expected else self._judge(feed, outcome, optimize)
            report.check_runs += not doubt
            self._obstacle = doubt or self._obstacle
        if self._obstacle:
            what = "Ran the result only once" if report.check_runs else "The result loads, but was not run"
            report.notices.append(f"{what}: {self._obstacle}. `onnxlut verify --inputs` runs it on your own.")

    def _cases(self) -> list[tuple[Feed, OutputShapes]]:
        """Feeds that the original takes, with the shapes that it gives."""
        if self._original.total_bytes() > PROTOBUF_LIMIT:
            self._obstacle = "over 2 GB of its weights are small, or not among the main graph's initializers"
        if self._obstacle:
            return []
        model = self._original.whole().SerializeToString()
        tried = trial(model, self._size, self._feeds, optimize=False, wanted=_RUNS, zeros=self._zeros)
        cases = [(f, run) for f, run in zip(self._feeds, tried.runs, strict=False) if isinstance(run, dict)]
        if not cases or (isinstance(last := tried.runs[-1], Failure) and last.inconclusive):
            self._obstacle = _unusable(tried)
        return cases

    def _try_source(self, feeds: list[Feed], optimize: bool) -> Trial:
        source = self._source
        if isinstance(source, ModelProto) and self._size > PROTOBUF_LIMIT:
            return Trial(Failure("it is over 2 GB and not in a file", inconclusive=True))
        runnable = source.SerializeToString() if isinstance(source, ModelProto) else source
        return trial(runnable, self._size, feeds, optimize=optimize)

    def _excuse(self, failure: Failure, optimize: bool) -> str:
        if failure.inconclusive:
            return f"Skipped the load check: {failure.reason}."
        if own := self._try_source([], optimize).load_failure:
            return (
                f"Skipped the load check, since the input itself does not load in ONNX Runtime: {own.reason}"
            )
        raise CheckError(f"the result does not load in ONNX Runtime, so it was not kept: {failure.reason}")

    def _judge(self, feed: Feed, outcome: OutputShapes | Failure, optimize: bool) -> str:
        """Why the run proves nothing, or "" if it agrees with the original after all."""
        if isinstance(outcome, Failure) and outcome.inconclusive:
            return outcome.reason
        tried = self._try_source([feed], optimize)
        if tried.load_failure or isinstance(expected := tried.runs[0], Failure):
            return _unusable(tried)
        inputs = ", ".join(f"{name} {shape_text(array.shape)}" for name, array in list(feed.items())[:4])
        where = f"on made-up inputs ({inputs or 'none'})"
        if isinstance(outcome, Failure):
            raise CheckError(
                f"the result fails {where} and the original does not, so it was not kept: {outcome.reason}"
            )
        differing = [name for name in expected if outcome.get(name) != expected[name]]
        if faults := differing and _shaped_by_shapes(self._original, feed, differing):
            name = faults[0]
            raise CheckError(
                f"the result's {name!r} has the shape {outcome.get(name)} {where} and the original's has "
                f"{expected[name]}, so it was not kept"
            )
        return ""


def _unusable(tried: Trial) -> str:
    failures = [run for run in (tried.load_failure, *tried.runs) if isinstance(run, Failure)]
    failure = max(failures, key=lambda failure: failure.inconclusive)
    reason = failure.reason[:200].rstrip(". ")
    return reason if failure.inconclusive else f"the original itself fails on made-up inputs ({reason})"


def _without_large_weights(model: Model) -> tuple[Model, dict[str, Layout]]:
    """A copy that takes them as inputs, and the shape and type of each."""
    copy, layouts = model.copy(), {}
    graph = copy.proto.graph
    inputs = {info.name for info in graph.input}
    for position, t in reversed(list(enumerate(graph.initializer))):
        if is_external(t) and t.data_type in _WEIGHT_TYPES and len(copy.blob(t)) >= _LARGE_BYTES:
            layouts[t.name] = tuple(t.dims), np.dtype(helper.tensor_dtype_to_np_dtype(t.data_type))
            if t.name not in inputs:
                graph.input.append(helper.make_tensor_value_info(t.name, t.data_type, t.dims))
            del graph.initializer[position]
    copy.drop_unused_blobs()
    return copy, layouts


def _shaped_by_shapes(original: Model, feed: Feed, outputs: list[str]) -> list[str]:
    """The outputs whose shape no rounding can change, as it may the number of a detector's boxes."""
    model = original.copy()
    fix_inputs(model.proto.graph, {name: array.shape for name, array in feed.items()})
    scopes = Scopes(model.proto)
    facts = Facts(scopes, model)
    if not any(_decides_by_floats(facts, scope, node) for scope in scopes for node in scope.nodes):
        return outputs
    return [name for name in outputs if facts(scopes.main, name).shape is not None]


def _decides_by_floats(facts: Facts, scope: Scope, node: NodeProto) -> bool:
    """Whether it may turn floats that were computed into a count, an index or a condition."""
    inputs = (facts(scope, name) for name in node.input if name)
    reads = any(not x.constant and x.element_type in (None, *FLOAT_TYPES) for x in inputs)
    discrete = any(facts(scope, name).element_type not in FLOAT_TYPES for name in node.output if name)
    if node.domain and scope.bodies_of(node):  # Such as BeamSearch.
        return True
    return reads and (discrete or is_op(node, "Range", "Unique")) and not is_op(node, "Shape", "Size")
