"""Running a model as a half-precision provider would: each float32 input, constant and result is rounded.

Inside an op the arithmetic stays float32, as in an accelerator's accumulators.
"""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnxruntime as ort
from onnx import AttributeProto, NodeProto, TensorProto

from onnxlut.analysis.facts import Facts
from onnxlut.errors import InputError
from onnxlut.inputs.interface import Array, Feed
from onnxlut.model.editor import Editor
from onnxlut.model.files.weights import Model, tensors
from onnxlut.model.flow import Flow, flow
from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import all_nodes, function_id, is_op, op_name, opset_of
from onnxlut.model.scope import Scope, ScopeKey, Scopes, node_name
from onnxlut.parity import taps
from onnxlut.pipeline.opset import raise_opset
from onnxlut.runtime import sessions
from onnxlut.runtime.runners import Outputs, RunError, Runner, on_disk, ort_runner

LARGEST = 65504.0
# Rounding moves no value further than this, unless to infinity.
_LARGEST_STEP = 16
# A constant below this is a mask, which works as well when it is cut.
_MASK = -1e9


@dataclass(frozen=True)
class Overflow:
    """A node whose result was finite until it was rounded. For an input, `op` is "input"."""

    node: str
    op: str

    def __str__(self) -> str:
        return f"{self.node} ({self.op})"


class Float16Runner:
    """`overflows` lists what has overflowed on the feeds so far, in the order in which it ran."""

    def __init__(self, model: Model, path: Path, threads: int | None) -> None:
        self.overflows: dict[Overflow, None] = {}
        self.cut_constants: list[str] = []
        self.untyped = 0  # Values that could not be rounded, because their type is unknown.
        self._watched: list[Overflow] = []
        rounded = model.copy()
        if (opset_of(rounded.proto) or 0) < taps.OLDEST_OPSET:
            raise_opset(Facts(Scopes(rounded.proto)), taps.OLDEST_OPSET)
        self._round_constants(rounded)
        self._records = self._round_results(rounded)
        self._rounded_model, self._path, self._threads = rounded, path, threads
        self._label = f"{model.label} in float16"
        self._runners: dict[int | None, tuple[Runner, str | None]] = {None: self._open(None)}

    def __call__(self, feed: Feed) -> Outputs:
        feed = {name: self._round_input(name, x) for name, x in feed.items()}
        try:
            return self._run(None, feed)
        except RunError as error:
            # A failed run gives no records, so the nodes before the one that failed run again.
            nodes = self._rounded_model.proto.graph.node
            if end := next((n for n, node in enumerate(nodes) if f"Name:'{node.name}'" in str(error)), 0):
                with suppress(InputError, RunError):
                    self._run(end, feed)
            raise

    def _run(self, end: int | None, feed: Feed) -> Outputs:
        if end not in self._runners:
            self._runners = {None: self._runners[None], end: self._open(end)}
        run, stream = self._runners[end]
        outputs = dict(run(feed))
        records = outputs.pop(stream).reshape(-1, 2) if stream else np.zeros((0, 2))
        self.overflows |= dict.fromkeys(self._watched[int(n)] for n in records[records[:, 1] > 0, 0])
        return outputs

    def _open(self, end: int | None) -> tuple[Runner, str | None]:
        """A runner for the nodes before `end`, and the name of the output that holds their records."""
        model, records = self._rounded_model.copy(), dict(self._records)
        if end is not None:
            graph = model.proto.graph
            del graph.node[end:], graph.output[:]
            made = {name for node in graph.node for name in node.output}
            records[()] = [name for name in records.get((), ()) if name in made]
        stream = taps.expose(model.proto, records)
        options = sessions.quiet_options()
        # Nothing may be fused or folded away, and in the file's order each tensor is freed soon.
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
        options.execution_order = ort.ExecutionOrder.PRIORITY_BASED
        path = on_disk(model, self._path.with_suffix(f".{end}.onnx"))
        return ort_runner(path, self._label, self._threads, options), stream

    def _round_input(self, name: str, x: Array) -> Array:
        if x.dtype != np.float32:
            return x
        with np.errstate(over="ignore"):
            rounded = x.astype(np.float16).astype(np.float32)
        if (np.isinf(rounded) & np.isfinite(x)).any():
            self.overflows[Overflow(name, "input")] = None
        return rounded

    def _round_constants(self, model: Model) -> None:
        for tensor in tensors(model.proto):
            if tensor.data_type == TensorProto.FLOAT:
                tensor.CopyFrom(model.tensor(self._constant(tensor.name, model.array(tensor)), tensor.name))
        for node in (node for node in all_nodes(model.proto) if is_op(node, "Constant")):
            for entry in (entry for entry in node.attribute if not entry.ref_attr_name):
                if entry.type == AttributeProto.FLOAT:
                    entry.f = float(self._constant(node_name(node), np.array(entry.f)))
                elif entry.type == AttributeProto.FLOATS:
                    entry.floats[:] = self._constant(node_name(node), np.array(entry.floats)).tolist()

    def _constant(self, name: str, x: Array) -> Array:
        """Converters cut a finite constant to the largest float16, so that 0 times a mask is still 0."""
        finite = np.isfinite(x)
        if (finite & (abs(x) > LARGEST) & (x > _MASK)).any():
            self.cut_constants.append(name or "the value of a Constant")
        return np.where(finite, x.clip(-LARGEST, LARGEST), x).astype(np.float16).astype(np.float32)

    def _round_results(self, model: Model) -> dict[ScopeKey, list[str]]:
        scopes = Scopes(model.proto)
        facts, editor = Facts(scopes, model, measure=True), Editor(scopes)
        records: dict[ScopeKey, list[str]] = defaultdict(list)
        for scope, node in ((s, node) for s in scopes for node in s.nodes if _computes(scopes, s, node)):
            results = {name: facts(scope, name) for name in node.output if name}
            types = {name: fact.element_type for name, fact in results.items() if not fact.container}
            self.untyped += sum(kind is None for kind in types.values())
            if TensorProto.FLOAT not in types.values():
                continue
            f, finals = Fragment(editor, scope, node_name(node)), {}
            for name, value in zip(node.output, f.copy(node), strict=True):
                if types.get(name) == TensorProto.FLOAT:
                    records[scope.key].append(record := editor.unique("overflows"))
                    finals[name], finals[record] = self._rounded(f, value, node)
                elif name:
                    finals[name] = value
            editor.replace(scope, node, f.finish(finals))
        editor.commit()
        for node in model.proto.graph.node:  # So that an error says which one failed.
            node.name = node.name or editor.unique(node_name(node))
        return records

    def _rounded(self, f: Fragment, x: str, node: NodeProto) -> tuple[str, str]:
        """The rounded value, and a record: the node's number, and how many values overflowed."""
        y = f.cast(f.cast(x, TensorProto.FLOAT16), TensorProto.FLOAT)
        # Where x was infinite already, the difference is NaN, which is not greater.
        far = f.op("Greater", f.op("Abs", f.op("Sub", y, x)), f.constant(_LARGEST_STEP, TensorProto.FLOAT))
        count = f.op("ReduceSum", f.op("Reshape", f.cast(far, TensorProto.FLOAT), f.ints(-1)))
        self._watched.append(Overflow(node_name(node), op_name(node)))
        return y, f.concat(f.constant([len(self._watched) - 1], TensorProto.FLOAT), count)


def _computes(scopes: Scopes, scope: Scope, node: NodeProto) -> bool:
    """Whether it makes new values, and does not only pass on some that are rounded already."""
    if is_op(node, "Constant") or scope.bodies_of(node) or function_id(node) in scopes.functions:
        return False
    return is_op(node, "Cast") or not flow(node) & (Flow.MOVE | Flow.JOIN | Flow.MASK)
