"""Putting the branch that an If always takes in its place."""

from typing import Any

from onnx import GraphProto, NodeProto

from onnxlut.analysis.control_flow import taken_branch
from onnxlut.analysis.facts import Facts
from onnxlut.model.editor import Editor
from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import nested_bodies
from onnxlut.model.scope import Scope, node_name


def inline_taken_branches(facts: Facts) -> bool:
    """Whether there was any. An If inside another waits for the next call."""
    editor = Editor(facts.scopes)
    pending, found = [editor.scopes.main], False
    for scope in pending:
        for child in scope.children:
            assert child.owner is not None and isinstance(child.body, GraphProto)
            taken = taken_branch(child.owner, facts.inputs(scope, child.owner))
            if taken is None:
                pending.append(child)
            elif taken == child.key[-1] and not child.body.sparse_initializer:
                editor.replace(scope, child.owner, _lifted(editor, scope, child, child.body, child.owner))
                found = True
    editor.commit()
    return found


def _lifted(
    editor: Editor, scope: Scope, branch: Scope, body: GraphProto, owner: NodeProto
) -> list[NodeProto]:
    """Another subgraph may use the same names, so the branch's values and nodes get new ones where needed."""
    graph = GraphProto()
    graph.CopyFrom(body)
    inside = set(branch.walk())
    others = [other for other in editor.scopes if other not in inside and other.owner is not owner]
    values = {name for other in others for name in other.defined}
    nodes = {node.name for node in scope.nodes} - {""}
    renamed = {name: editor.unique(name) for name in sorted(branch.defined & values)}
    for inner in nested_bodies(graph):
        assert isinstance(inner, GraphProto)
        for node in inner.node:
            node.input[:] = [renamed.get(name, name) for name in node.input]
            node.output[:] = [renamed.get(name, name) for name in node.output]
        named: list[Any] = [*inner.input, *inner.output, *inner.initializer, *inner.value_info]
        for item in named:
            item.name = renamed.get(item.name, item.name)
    for node in graph.node:
        node.name = editor.unique(node.name) if node.name in nodes else node.name
    for tensor in graph.initializer:
        editor.store(scope, tensor)
    pairs = zip(graph.output, owner.output, strict=True)
    results = {name: info.name for info, name in pairs if name}
    return [*graph.node, *Fragment(editor, scope, node_name(owner)).finish(results)]
