"""A model as a tree of scopes: the main graph, subgraphs and local functions."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

from onnx import FunctionProto, GraphProto, ModelProto, NodeProto, TensorProto

from onnxlut.model.protos import (
    Body,
    FunctionId,
    attribute,
    function_id,
    input_names,
    is_op,
    opset_of,
    output_names,
    stored_names,
    subgraphs,
)

ScopeKey = tuple[str, ...]


def node_name(node: NodeProto) -> str:
    """Nodes need not have names, so the first output stands in."""
    return str(node.name or next(filter(None, node.output), node.op_type))


class Scope:
    """An index of one body. It goes stale when edits are committed; `key` does not."""

    def __init__(
        self,
        body: Body,
        model: ModelProto,
        parent: "Scope | None" = None,
        owner: NodeProto | None = None,
        branch: str = "",
    ) -> None:
        self.body, self.model, self.parent, self.owner = body, model, parent, owner
        self.root: Scope = parent.root if parent else self
        self.key: ScopeKey = ()
        self.label: str = "main"
        self.opset: int = opset_of(model) or 0
        if parent and owner:
            self.key = (*parent.key, next(filter(None, owner.output), owner.name), branch)
            self.label = f"{parent.label} > {node_name(owner)}.{branch}"
            self.opset = parent.opset
        elif isinstance(body, FunctionProto):
            self.key = function_id(body)
            self.label = f"function {body.domain}.{body.name}"
            self.opset = opset_of(body) or self.opset

        self.nodes: list[NodeProto] = list(body.node)
        self.inputs = set(input_names(body))
        self.outputs = set(output_names(body))
        self.producers = {name: node for node in self.nodes for name in node.output if name}
        self.defined = {*self.inputs, *self.producers, *stored_names(body)}
        self.initializers = {t.name: t for t in body.initializer} if isinstance(body, GraphProto) else {}
        self.children: list[Scope] = []
        self._bodies: dict[int, list[Scope]] = defaultdict(list)
        # A node reads whatever its subgraphs take from outside.
        self.consumers: dict[str, list[NodeProto]] = defaultdict(list)
        for node in self.nodes:
            read = set(node.input)
            for name, graph in subgraphs(node):
                self.children.append(Scope(graph, model, self, node, name))
                self._bodies[id(node)].append(self.children[-1])
                read |= self.children[-1].captured
            for name in read:
                self.consumers[name].append(node)
        self.captured: set[str] = {*self.consumers, *self.outputs} - self.defined

    def walk(self) -> Iterator["Scope"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def bodies_of(self, node: NodeProto) -> list["Scope"]:
        return self._bodies.get(id(node), [])

    def home(self, name: str) -> "Scope | None":
        """The scope that defines `name`: this one or one around it."""
        scope: Scope | None = self
        while scope and name not in scope.defined:
            scope = scope.parent
        return scope

    def producer(self, name: str, *op_types: str) -> NodeProto | None:
        """The node of this scope that makes `name` first, if it is one of these standard ops."""
        node = self.producers.get(name)
        return node if node and node.input and node.output[0] == name and is_op(node, *op_types) else None

    def only_consumer(self, name: str) -> NodeProto | None:
        consumers = self.consumers.get(name, [])
        return consumers[0] if len(consumers) == 1 and name not in self.outputs else None

    def initializer(self, name: str) -> TensorProto | None:
        """The stored value of `name`, unless a caller may feed another in its place."""
        home = self.home(name)
        if home is None or (name in home.inputs and self.model.ir_version >= 4):
            return None
        return home.initializers.get(name)

    def stored(self, name: str) -> TensorProto | None:
        """The tensor of an initializer that cannot be fed, or of a Constant node."""
        home = self.home(name)
        node = home.producers.get(name) if home else None
        tensor = attribute(node, "value") if node and is_op(node, "Constant") else self.initializer(name)
        return tensor if isinstance(tensor, TensorProto) else None

    def is_constant(self, name: str) -> bool:
        home = self.home(name)
        node = home.producers.get(name) if home else None
        return self.initializer(name) is not None or (node is not None and is_op(node, "Constant"))


class Scopes:
    def __init__(self, model: ModelProto) -> None:
        self.model = model
        self.main = Scope(model.graph, model)
        self.functions = {function_id(function): Scope(function, model) for function in model.functions}
        self.stale = False  # Set by whatever edits the model, so that analyses of it are made again.

    @cached_property
    def calls(self) -> dict[FunctionId, list[tuple[Scope, NodeProto]]]:
        calls = defaultdict(list)
        for scope in self:
            for node in scope.nodes:
                if function_id(node) in self.functions:
                    calls[function_id(node)].append((scope, node))
        return calls

    def __iter__(self) -> Iterator[Scope]:
        for root in (self.main, *self.functions.values()):
            yield from root.walk()
