"""One walk through the graph that finds each tensor's shape, and the value of each that shapes decide."""

import math
from collections import ChainMap
from dataclasses import dataclass

import numpy as np
import onnx
from onnx import GraphProto, NodeProto, TypeProto, helper

from onnxlut.errors import InputError
from onnxlut.model.editor import Editor
from onnxlut.model.files.weights import Model
from onnxlut.model.protos import attribute, domain_of, is_op
from onnxlut.model.scope import Scope, ScopeKey, Scopes, node_name
from onnxlut.ops import constants
from onnxlut.ops.constants import Array, fixed_shape
from onnxlut.pipeline.shaping import branches, contrib

# Larger stored tensors are weights, which stay as they are stored.
_MOST_STORED_ELEMENTS = 256
_MOST_BYTES = 1 << 30


@dataclass
class _Known:
    types: ChainMap[str, TypeProto]
    values: ChainMap[str, Array]

    def inner(self) -> "_Known":
        return _Known(self.types.new_child(), self.values.new_child())


def fold(model: Model) -> list[str]:
    """Returns the names of the tensors whose shapes are still open."""
    while True:
        folder = _Folder(model)
        folder.walk(folder.editor.scopes.main, _Known(ChainMap(), ChainMap()))
        folder.editor.commit()
        if not branches.inline(model, folder.decided):
            return [name for scope in Scopes(model.proto).main.walk() for name in folder.record(scope)]


class _Folder:
    def __init__(self, model: Model) -> None:
        self._model, self.editor = model, Editor(Scopes(model.proto))
        self.decided: dict[tuple[ScopeKey, str], str] = {}  # For an If, by its first output, its branch.
        self._types: dict[ScopeKey, ChainMap[str, TypeProto]] = {}
        self._bytes = 0

    def walk(self, scope: Scope, known: _Known) -> None:
        body = scope.body
        assert isinstance(body, GraphProto)
        self._types[scope.key] = known.types
        for name, tensor in scope.initializers.items():
            known.types[name] = helper.make_tensor_type_proto(tensor.data_type, tensor.dims)
        known.types.update({info.name: info.type for info in body.input if info.type.ListFields()})
        for name in scope.initializers:
            self._note_stored(scope, name, known)
        declared = {info.name: info.type for info in (*body.value_info, *body.output)}
        for node in scope.nodes:
            for name, kind in self._step(scope, node, known).items():
                better = kind if kind.tensor_type.HasField("shape") else declared.get(name, kind)
                if better.ListFields() or kind.ListFields():
                    known.types[name] = better if better.ListFields() else kind

    def _note_stored(self, scope: Scope, name: str, known: _Known) -> None:
        if (value := constants.stored_value(self._model, scope, name, _MOST_STORED_ELEMENTS)) is not None:
            known.values[name] = value

    def _step(self, scope: Scope, node: NodeProto, known: _Known) -> dict[str, TypeProto]:
        names = [name for name in node.output if name]
        if children := [child for child in scope.children if child.owner is node]:
            return self._control_flow(scope, node, children, known)
        types = {name: known.types[name] for name in node.input if name in known.types}
        values = {name: known.values[name] for name in node.input if name in known.values}
        try:
            found = constants.infer_node(scope, node, types, values)
        except onnx.shape_inference.InferenceError as error:
            # These shapes may never reach a branch, and ONNX Runtime takes some that inference refuses.
            if scope.parent or contrib.on_zeros(scope, node, types, values):
                return {name: TypeProto() for name in names}
            why = " ".join(str(error).split()).rpartition("] ")[2]
            raise InputError(f"--shape does not fit {node.op_type} {node_name(node)!r}: {why}") from None
        if is_op(node, "Constant"):
            self._note_stored(scope, names[0], known)
        elif results := self._results(scope, node, types, values, found):
            known.values.update(zip(names, results, strict=True))
            self._replace(scope, node, dict(zip(names, results, strict=True)))
            return {name: constants.type_of(known.values[name]) for name in names}
        elif domain_of(node) or not onnx.defs.has(node.op_type, scope.opset):
            return contrib.infer(scope, node, types, values) or found
        return found

    def _results(
        self,
        scope: Scope,
        node: NodeProto,
        types: dict[str, TypeProto],
        values: dict[str, Array],
        found: dict[str, TypeProto],
    ) -> list[Array] | None:
        shape = fixed_shape(types[node.input[0]]) if node.input and node.input[0] in types else None
        if is_op(node, "Shape") and shape is not None:
            return [np.array(shape[attribute(node, "start", 0) : attribute(node, "end")], np.int64)]
        if is_op(node, "Size") and shape is not None and math.prod(shape) < 2**63:
            return [np.array(math.prod(shape), np.int64)]
        # A folded DequantizeLinear would be a weight that is no longer quantized.
        foldable = constants.is_foldable(node) and node.op_type != "DequantizeLinear"
        if (
            not foldable
            or not all(name in values for name in node.input if name)
            or self._bytes > _MOST_BYTES
        ):
            return None
        few = is_op(node, "NonZero", "Compress", "Unique")  # Their input bounds their size.
        if not few and not all(map(constants.is_small, found.values())):
            return None
        results = constants.run_node(scope, node, values)
        self._bytes += sum(result.nbytes for result in results or ())
        return results

    def _replace(self, scope: Scope, node: NodeProto, results: dict[str, Array]) -> None:
        nodes = []
        for name, value in results.items():
            tensor = onnx.numpy_helper.from_array(value, name)
            if name in scope.outputs:
                nodes.append(helper.make_node("Constant", [], [name], value=tensor))
            else:
                self.editor.store(scope, tensor)
        self.editor.replace(scope, node, nodes)

    def _control_flow(
        self, scope: Scope, node: NodeProto, children: list[Scope], known: _Known
    ) -> dict[str, TypeProto]:
        """A loop's body keeps the input types that it declares, since they may change from turn to turn."""
        condition = known.values.get(node.input[0]) if is_op(node, "If") and node.input else None
        if condition is not None and condition.size == 1:
            taken = self.decided[scope.key, node.output[0]] = "then_branch" if condition else "else_branch"
            children = [child for child in children if child.key[-1] == taken]
        results = []
        for child in children:
            self.walk(child, inner := known.inner())
            results.append([inner.types.get(info.name, TypeProto()) for info in _graph(child).output])
        if not is_op(node, "If"):
            return {name: TypeProto() for name in node.output if name}
        return {
            name: kinds[0] if all(kind == kinds[0] for kind in kinds) else TypeProto()
            for name, *kinds in zip(node.output, *results, strict=False)
        }

    def record(self, scope: Scope) -> list[str]:
        """Write what was found into the scope as it is after the edits."""
        body, types = _graph(scope), self._types.get(scope.key, ChainMap())
        for info in body.output:
            if info.name in types:
                info.type.CopyFrom(TypeProto.FromString(types[info.name].SerializeToString()))
        inner = [name for name in scope.producers if name in types and name not in scope.outputs]
        infos = [helper.make_value_info(name, types[name]) for name in inner]
        del body.value_info[:]
        body.value_info.extend(infos)
        names = (*(info.name for info in body.input), *scope.producers)
        return [name for name in names if name not in types or fixed_shape(types[name]) is None]


def _graph(scope: Scope) -> GraphProto:
    assert isinstance(scope.body, GraphProto)
    return scope.body
