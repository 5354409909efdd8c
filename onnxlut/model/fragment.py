"""Building the few nodes that replace one, spelled for the opset that they will live in.

Only fragments pass through onnx-graphsurgeon. Its export drops metadata, so a user's model never does.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
import onnx_graphsurgeon as gs
from numpy.typing import ArrayLike
from onnx import NodeProto, TensorProto
from onnx_graphsurgeon.exporters.onnx_exporter import OnnxExporter

from onnxlut.model.editor import Editor
from onnxlut.model.scope import Scope

END = 2**63 - 1


class Fragment:
    """Values are names. Nodes that the final outputs do not need are dropped by `finish`."""

    def __init__(self, editor: Editor, scope: Scope, prefix: str) -> None:
        self.opset = scope.opset
        self.in_function = isinstance(scope.root.body, onnx.FunctionProto)
        self._editor, self._scope, self._prefix = editor, scope, prefix
        self._graph = gs.Graph()
        self._variables: dict[str, gs.Variable] = {}
        self._copied: dict[str, NodeProto] = {}
        self._shared: dict[Hashable, str] = {}

    def op(self, op_type: str, *inputs: str, domain: str | None = None, **attributes: Any) -> str:
        return self.ops(op_type, inputs, [True], domain, **attributes)[0]

    def ops(
        self,
        op_type: str,
        inputs: Sequence[str],
        wanted: Sequence[object],
        domain: str | None = None,
        **more: Any,
    ) -> list[str]:
        """A node's outputs, with "" for each that is not `wanted`. An attribute of None is left out."""
        name = self._editor.unique(f"{self._prefix}/{op_type}")
        others = (self._editor.unique(f"{name}/other") if output else "" for output in wanted[1:])
        outputs = [name if wanted[0] else "", *others]
        attributes = {key: value for key, value in more.items() if value is not None}
        operands, results = ([self._variable(value) for value in names] for names in (inputs, outputs))
        self._graph.nodes.append(gs.Node(op_type, name, attributes, operands, results, domain))
        return outputs

    def copy(self, node: NodeProto, inputs: Sequence[str] | None = None) -> list[str]:
        """The outputs of a node like this one, with its attributes as they are, bound or not."""
        outputs = self.ops(node.op_type, inputs or node.input, node.output, node.domain or None)
        self._copied[self._graph.nodes[-1].name] = node
        return outputs

    def _variable(self, name: str) -> gs.Variable:
        if not name:  # One for both an input and an output that are left out would make a cycle.
            return gs.Variable.empty()
        if name not in self._variables:
            self._variables[name] = gs.Variable(name)
        return self._variables[name]

    def finish(self, outputs: Mapping[str, str]) -> list[NodeProto]:
        """The nodes, given for each name that they must produce the value that takes it."""
        for final, value in outputs.items():
            variable = self._variable(value)
            if not variable.inputs or variable.name != value:
                variable = self._variable(self.op("Identity", value))
            variable.name = final
            self._graph.outputs.append(variable)
        self._graph.cleanup()
        nodes = [OnnxExporter.export_node(node) for node in self._graph.nodes]
        for node in nodes:
            node.attribute.extend(self._copied[node.name].attribute if node.name in self._copied else ())
        return nodes

    def nodes_for(self, *values: str) -> list[NodeProto]:
        """As `finish`, for values that keep their names. Those that it did not make need no nodes."""
        return self.finish({value: value for value in values if self._variable(value).inputs})

    def constant(self, value: ArrayLike, element_type: int, hint: str = "") -> str:
        array = np.asarray(value).astype(onnx.helper.tensor_dtype_to_np_dtype(element_type))
        hint = hint or "_".join([array.dtype.name, *map(str, array.ravel()[:4])])
        return self._editor.constant(self._scope, array, hint)

    def ints(self, *values: int) -> str:
        return self.constant(np.array(values, np.int64), TensorProto.INT64)

    def cast(self, x: str, element_type: int) -> str:
        return self.op("Cast", x, to=int(element_type))

    def transpose(self, x: str, *perm: int) -> str:
        return self.op("Transpose", x, perm=list(perm))

    def concat(self, *values: str, axis: int = 0) -> str:
        return self.op("Concat", *values, axis=axis)

    def split(self, x: str, sizes: Sequence[int], axis: int) -> list[str]:
        if self.opset >= 13:
            return self.ops("Split", [x, self.ints(*sizes)], sizes, axis=axis)
        return self.ops("Split", [x], sizes, axis=axis, split=list(sizes))

    def reduce_max(self, x: str, axis: int) -> str:
        return self.over("ReduceMax", x, [axis], keepdims=1)  # esp-ppq does not know the default.

    def reduce_sum(self, x: str, axis: int, keepdims: bool = True) -> str:
        return self.over("ReduceSum", x, [axis], keepdims=int(keepdims))

    def unsqueeze(self, x: str, *axes: int) -> str:
        return self.over("Unsqueeze", x, axes)

    def over(self, op_type: str, x: str, axes: Sequence[int], **more: Any) -> str:
        """An op whose axes were an attribute before they became an input. No axes means all."""
        if axes and self.opset >= (13 if op_type in ("ReduceSum", "Squeeze", "Unsqueeze") else 18):
            return self.op(op_type, x, self.ints(*axes), **more)
        return self.op(op_type, x, axes=list(axes) or None, **more)

    def clip(self, x: str, low: float, high: float) -> str:
        """Clip a float32 value."""
        if self.opset < 11:
            return self.op("Clip", x, min=float(low), max=float(high))
        return self.op("Clip", x, *(self.constant(bound, TensorProto.FLOAT) for bound in (low, high)))

    def slice(self, x: str, start: int, end: int, axis: int = 0) -> str:
        if self.opset < 10:
            return self.op("Slice", x, starts=[start], ends=[end], axes=[axis])
        return self.op("Slice", x, self.ints(start), self.ints(end), self.ints(axis))

    def size(self, x: str, axis: int) -> str:
        """The length of an axis, as a scalar."""
        return self.op("Gather", self.op("Shape", x), self.constant(axis, TensorProto.INT64))

    def restore_shape(self, flat: str, like: str) -> str:
        """Give a one-dimensional value the shape of `like`."""
        shape = self._once("Shape", like)
        if self.opset >= 14:
            return self.op("Reshape", flat, shape, allowzero=1)
        # An old Reshape reads 0 as "copy that dimension", so put zeros there to be copied.
        # Expand costs a copy. Keeping the zeros while flattening would not, but IREE cannot run that.
        # The ones do not come from Sign, which tract lacks for shapes.
        ones = self._once("Cast", self._once("Less", self.ints(0), shape), to=int(TensorProto.INT64))
        return self.op("Reshape", self.op("Expand", flat, ones), shape)

    def _once(self, op_type: str, *inputs: str, **attributes: Any) -> str:
        key = (op_type, *inputs, *attributes.items())
        if key not in self._shared:
            self._shared[key] = self.op(op_type, *inputs, **attributes)
        return self._shared[key]
