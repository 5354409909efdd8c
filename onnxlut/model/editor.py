"""Queued edits to a model, applied in one pass that also drops what they made unused."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from itertools import filterfalse
from typing import Any

import onnx
from numpy.typing import NDArray
from onnx import FunctionProto, GraphProto, NodeProto, TensorProto, ValueInfoProto

from onnxlut.model.files.weights import Model
from onnxlut.model.marks import Mark, is_mark, read_mark, write_marks
from onnxlut.model.protos import opset_of, output_names
from onnxlut.model.scope import Scope, Scopes

OUR_PREFIX = "onnxlut/"


class Editor:
    def __init__(self, scopes: Scopes) -> None:
        self.scopes = scopes
        self._taken = {name for scope in scopes for name in scope.defined}
        self._taken.update(node.name for scope in scopes for node in scope.nodes)
        self._taken.update(info.name for scope in scopes for info in scope.body.value_info)
        self._suffixes: Counter[str] = Counter()
        self._replacements: dict[int, list[NodeProto]] = {}
        self._appended: dict[Scope, list[NodeProto]] = defaultdict(list)
        self._stored: dict[Scope, list[TensorProto]] = defaultdict(list)
        self._infos: dict[Scope, list[ValueInfoProto]] = defaultdict(list)
        self._constants: dict[tuple[Scope, int, tuple[int, ...], bytes], str] = {}
        self._touched: set[Scope] = set()
        for root in (scopes.main, *scopes.functions.values()):
            self._reuse_constants(root)

    def _reuse_constants(self, root: Scope) -> None:
        """What an earlier pass stored serves this one too."""
        for name in sorted(name for name in root.defined if name.startswith(OUR_PREFIX)):
            tensor = root.stored(name)
            if tensor is not None and tensor.HasField("raw_data"):
                key = (root, tensor.data_type, tuple(tensor.dims), hashlib.sha256(tensor.raw_data).digest())
                self._constants.setdefault(key, name)

    def unique(self, name: str) -> str:
        """A name that no value or node in any scope has."""
        candidate = name
        while candidate in self._taken:
            self._suffixes[name] += 1
            candidate = f"{name}_{self._suffixes[name]}"
        self._taken.add(candidate)
        return candidate

    def constant(self, scope: Scope, array: NDArray[Any], hint: str) -> str:
        """The name of `array`, stored once for a main graph or function and all inside it."""
        return self.weight(None, scope, array, hint)

    def weight(self, model: Model | None, scope: Scope, array: NDArray[Any], hint: str) -> str:
        """As `constant`, for an array that may be large enough for `model` to hold it apart."""
        kind = onnx.helper.np_dtype_to_tensor_dtype(array.dtype)
        key = (scope.root, kind, array.shape, hashlib.sha256(array.tobytes()).digest())
        if key not in self._constants:
            name = self._constants[key] = self.unique(OUR_PREFIX + hint.removeprefix(OUR_PREFIX))
            self.store(scope.root, (model.tensor if model else onnx.numpy_helper.from_array)(array, name))
        return self._constants[key]

    def store(self, scope: Scope, tensor: TensorProto) -> None:
        """Add an initializer, if anything turns out to read it."""
        self._stored[scope].append(tensor)
        self._touched.add(scope)

    def declare(self, scope: Scope, info: ValueInfoProto) -> None:
        self._infos[scope].append(info)

    def replace(
        self, scope: Scope, node: NodeProto, nodes: list[NodeProto], mark: Mark | None = None
    ) -> None:
        """Put `nodes` where `node` is. The last takes over its notes, and all its mark, or else `mark`."""
        if nodes and node.doc_string:
            nodes[-1].doc_string = node.doc_string
        if nodes and all(map(is_mark, nodes[-1].metadata_props)):
            for position, entry in enumerate(filterfalse(is_mark, node.metadata_props)):
                nodes[-1].metadata_props.insert(position, entry)
        if mark := read_mark(node) or mark:
            write_marks(nodes, mark, next(filter(None, node.output), ""))
        self._replacements[id(node)] = nodes
        self._note(scope, nodes)

    def fold(self, scope: Scope, node: NodeProto, values: Mapping[str, NDArray[Any]]) -> None:
        """Put the values of its outputs in the place of a node. A body's output has to come from a node."""
        tensors = [onnx.numpy_helper.from_array(value, name) for name, value in values.items()]
        self.replace(scope, node, [_constant_node(t) for t in tensors if t.name in scope.outputs])
        self._stored[scope] += [tensor for tensor in tensors if tensor.name not in scope.outputs]

    def append(self, scope: Scope, nodes: list[NodeProto]) -> None:
        self._appended[scope] += nodes
        self._note(scope, nodes)

    def _note(self, scope: Scope, nodes: list[NodeProto]) -> None:
        self._touched.add(scope)
        owners: list[onnx.ModelProto | FunctionProto] = [self.scopes.model]
        if isinstance(scope.root.body, FunctionProto):
            owners.append(scope.root.body)
        for domain in sorted({node.domain for node in nodes}):
            for owner in owners:
                if opset_of(owner, domain) is None:
                    owner.opset_import.add(domain=domain, version=1 if domain else scope.opset)

    def commit(self) -> None:
        """Apply the edits. The scopes are stale afterwards."""
        for root in (self.scopes.main, *self.scopes.functions.values()):
            self._commit(root)
        self.scopes.stale |= bool(self._touched)

    def _commit(self, scope: Scope) -> tuple[set[str], set[str]]:
        """Return the outer names that the scope still reads, and those that it may have let go."""
        captures: dict[int, set[str]] = defaultdict(set)
        released: set[str] = set()
        # Children first: rebuilding a node list copies the subgraphs in it.
        for child in scope.children:
            read, let_go = self._commit(child)
            captures[id(child.owner)] |= read
            released |= let_go
        if scope not in self._touched and not released:
            read = {name for node in scope.nodes for name in (*node.input, *captures.get(id(node), ()))}
            return (read | scope.outputs) - scope.defined, set()

        nodes = []
        for node in scope.nodes:
            if id(node) in self._replacements:
                released.update(node.input, node.output[1:])
            nodes += self._replacements.get(id(node), [node])
        nodes += self._appended[scope]
        uses = Counter(output_names(scope.body))
        for node in nodes:
            uses.update([*node.input, *captures.get(id(node), ())])
        nodes = _without_unused(nodes, uses, released, captures)

        stored = [tensor for tensor in self._stored[scope] if uses[tensor.name]]
        made = {name for node in nodes for name in node.output} | {tensor.name for tensor in stored}
        gone = {name for name in scope.producers if name not in made}
        gone |= {name for name in released & scope.initializers.keys() if not uses[name]}
        gone -= scope.inputs if self.scopes.model.ir_version >= 4 else set()
        self._rebuild(scope, nodes, stored, gone)
        still_read = {name for name, count in uses.items() if count}
        return still_read - scope.defined - made, released - scope.defined

    def _rebuild(
        self, scope: Scope, nodes: list[NodeProto], stored: list[TensorProto], gone: set[str]
    ) -> None:
        body = scope.body
        _remove_named(body.value_info, gone)
        if isinstance(body, GraphProto):
            _remove_named(body.initializer, gone)
            _remove_named(body.input, gone)
            declared = {info.name for info in (*body.value_info, *body.output)}
            body.value_info.extend(info for info in self._infos[scope] if info.name not in declared)
        # Functions have no initializers, and before IR version 4 each would have to be an input.
        if isinstance(body, GraphProto) and self.scopes.model.ir_version >= 4:
            body.initializer.extend(stored)
        else:
            nodes = [*map(_constant_node, stored), *nodes]
        _assign(body.node, nodes)


def _constant_node(tensor: TensorProto) -> NodeProto:
    return onnx.helper.make_node("Constant", [], [tensor.name], value=tensor)


def _without_unused(
    nodes: list[NodeProto], uses: Counter[str], released: set[str], captures: dict[int, set[str]]
) -> list[NodeProto]:
    """Drop the nodes that only replaced nodes needed. Updates `uses` and `released`."""
    producers = {name: node for node in nodes for name in node.output if name}
    dead: set[int] = set()
    pending = list(released)
    while pending:
        node = producers.get(pending.pop())
        if node is None or id(node) in dead or any(uses[name] for name in node.output if name):
            continue
        dead.add(id(node))
        read = [*node.input, *captures.get(id(node), ())]
        uses.subtract(read)
        released.update(read)
        pending += read
    return [node for node in nodes if id(node) not in dead]


def _remove_named(field: Any, names: set[str]) -> None:
    kept = [item for item in field if item.name not in names]
    if len(kept) < len(field):
        _assign(field, kept)


def _assign(field: Any, items: Iterable[Any]) -> None:
    old = len(field)
    field.extend(items)
    del field[:old]
