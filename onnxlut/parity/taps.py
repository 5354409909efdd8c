"""Getting samples of inner tensors out of a model, from any depth of subgraph or function.

Each tap is a record in one float32 stream: its number, the stride and count of its sampled rows, its
shape, and the rows. One stream needs only one more output on each If, Loop, Scan and function.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from onnx import FunctionProto, GraphProto, ModelProto, NodeProto, TensorProto, helper

from onnxlut.inputs.interface import Array
from onnxlut.model.editor import Editor
from onnxlut.model.fragment import END, Fragment
from onnxlut.model.protos import FunctionId, function_id, is_op, optional
from onnxlut.model.scope import Scope, ScopeKey, Scopes
from onnxlut.ops.measuring import Sample, Tap

OLDEST_OPSET = 11


def record(f: Fragment, number: int, tap: Tap) -> str:
    value, axis = tap.value, tap.axis
    shape = f.op("Shape", value)
    stride = f.op("Add", f.op("Div", f.op("Size", value), f.ints(tap.elements)), f.ints(1))
    rows = f.op("Flatten", f.cast(value, TensorProto.FLOAT), axis=axis)
    rows = f.op("Slice", rows, f.ints(0), f.ints(END), f.ints(0), stride)
    header = f.concat(f.ints(number), stride, f.op("Shape", rows), f.op("Shape", shape), shape)
    return f.concat(f.cast(header, TensorProto.FLOAT), f.op("Reshape", rows, f.ints(-1)))


def decode(stream: Array) -> Iterator[tuple[int, Sample]]:
    position = 0
    while position < len(stream):
        tap, stride, count, width, rank = map(int, stream[position : position + 5])
        start = position + 5 + rank
        position = start + math.prod((count, width))
        shape = tuple(map(int, stream[start - rank : start]))
        yield tap, Sample(shape, stride, stream[start:position].reshape(count, width))


def expose(model: ModelProto, records: Mapping[ScopeKey, Sequence[str]]) -> str | None:
    """Add an output that joins the records. Returns its name, or None if none can be reached."""
    editor = Editor(Scopes(model))
    name = _Plumbing(editor, records).stream(editor.scopes.main)
    if name:
        _add_output(model.graph, name)
    editor.commit()
    return name


def _add_output(graph: GraphProto, name: str, position: int | None = None) -> None:
    info = helper.make_tensor_value_info(name, TensorProto.FLOAT, [None])
    graph.output.insert(len(graph.output) if position is None else position, info)


class _Plumbing:
    def __init__(self, editor: Editor, records: Mapping[ScopeKey, Sequence[str]]) -> None:
        self._editor, self._records = editor, records
        self._function_slots: dict[FunctionId, int | None] = {}

    def stream(self, scope: Scope) -> str | None:
        """The name of all that is recorded in `scope` and below it."""
        parts = list(self._records.get(scope.key, ()))
        parts += filter(None, (self._through(scope, node, scope.bodies_of(node)) for node in scope.nodes))
        return self._joined(scope, parts) if parts else None

    def _joined(self, scope: Scope, parts: list[str]) -> str:
        f, name = Fragment(self._editor, scope, "tap"), self._editor.unique("tap")
        flat = [f.op("Reshape", part, f.ints(-1)) for part in parts or [self._empty(scope)]]
        self._editor.append(scope, f.finish({name: f.concat(*flat)}))
        return name

    def _empty(self, scope: Scope) -> str:
        return self._editor.constant(scope, np.zeros(0, np.float32), "no_taps")

    def _through(self, scope: Scope, node: NodeProto, bodies: list[Scope]) -> str | None:
        """Give `node` one more output, for what is recorded inside it."""
        slot = None
        if function_id(node) in self._editor.scopes.functions:
            slot = self._function_slot(function_id(node))
        elif is_op(node, "If", "Loop", "Scan"):
            streams = [self.stream(body) for body in bodies]
            if any(streams):
                slot = self._control_flow_slot(scope, node, bodies, streams)
        if slot is None:
            return None
        outputs, name = optional(node.output, max(slot, len(node.output))), self._editor.unique("tap")
        node.output[:] = [*outputs[:slot], name, *outputs[slot:]]
        return name

    def _function_slot(self, identity: FunctionId) -> int | None:
        if identity not in self._function_slots:
            root = self._editor.scopes.functions[identity]
            assert isinstance(root.body, FunctionProto)
            stream = self.stream(root)
            self._function_slots[identity] = len(root.body.output) if stream else None
            root.body.output.extend(filter(None, [stream]))
        return self._function_slots[identity]

    def _control_flow_slot(
        self, scope: Scope, node: NodeProto, bodies: list[Scope], streams: list[str | None]
    ) -> int:
        graphs = [body.body for body in bodies if isinstance(body.body, GraphProto)]
        if node.op_type == "Loop":
            # Carried along, since rows grow from step to step and a scan output may not.
            carried, so_far = len(graphs[0].input) - 2, self._editor.unique("tap")
            node.input[:] = [*optional(node.input, carried + 2), self._empty(scope)]
            graphs[0].input.append(helper.make_tensor_value_info(so_far, TensorProto.FLOAT, [None]))
            _add_output(graphs[0], self._joined(bodies[0], [so_far, streams[0] or ""]), carried + 1)
            return carried
        for body, graph, stream in zip(bodies, graphs, streams, strict=True):
            _add_output(graph, stream or self._joined(body, []))
        for entry in node.attribute:
            if entry.name in ("scan_output_axes", "scan_output_directions"):
                entry.ints.append(0)
        return len(graphs[0].output) - 1
