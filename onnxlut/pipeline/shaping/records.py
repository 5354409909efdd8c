"""Making the sizes that a runtime believes true.

ONNX Runtime folds a Shape node from what the file records and from ONNX's inference. Either can be wrong
in a model that runs, as long as nothing asks for that shape. The nodes that we add do ask.
"""

from onnx import GraphProto, NodeProto, TypeProto, ValueInfoProto

from onnxlut.analysis.fact import Fact, declared, without_sizes
from onnxlut.analysis.facts import Facts
from onnxlut.analysis.sizes import Size, follows_inputs
from onnxlut.model.editor import Editor
from onnxlut.model.fragment import Fragment
from onnxlut.model.marks import read_mark
from onnxlut.model.protos import is_op
from onnxlut.model.scope import Scope, Scopes, node_name

_BEYOND_ANY_AXIS = 2**40
_OPSET_OF_COMPUTED_SLICES = 10


def saved_records(scopes: Scopes) -> list[tuple[ValueInfoProto, bytes]]:
    """Each record that these passes may change, with what it says now."""
    inner = (info for scope in scopes for info in _inner_records(scope))
    return [(info, info.SerializeToString()) for info in (*inner, *scopes.model.graph.output)]


def forget_marked_sizes(scopes: Scopes) -> None:
    """The analysis trusts the records of marked nodes, but the model may have changed since."""
    for scope in scopes:
        for info in _inner_records(scope):
            if (node := scope.producers.get(info.name)) and read_mark(node):
                info.type.CopyFrom(without_sizes(info.type))


def keep_proved_sizes(facts: Facts) -> None:
    """No fact changes, since none came from a recorded size."""
    for scope in facts.scopes:
        for info in _inner_records(scope):
            if scope.home(info.name):
                _correct_inner(info.type, facts(scope, info.name))
    main = facts.scopes.main
    for info in facts.scopes.model.graph.output:
        _correct_output(info, facts(main, info.name), is_read=bool(main.consumers.get(info.name)))


def _inner_records(scope: Scope) -> list[ValueInfoProto]:
    body = scope.body
    if scope.owner is None or not isinstance(body, GraphProto):
        return list(body.value_info)
    counters = 2 if is_op(scope.owner, "Loop") else 0  # Their records tell the runtime what to pass.
    return [*body.value_info, *body.input[counters:], *body.output]


def _correct_inner(kind: TypeProto, fact: Fact) -> None:
    if not kind.tensor_type.HasField("shape") or fact.dims is None:
        kind.CopyFrom(without_sizes(kind))
        return
    dims = kind.tensor_type.shape.dim
    if len(dims) != len(fact.dims):
        del dims[:]
        dims.extend(type(kind.tensor_type.shape).Dimension() for _ in fact.dims)
    for dim, size in zip(dims, fact.dims, strict=True):
        if isinstance(size, int):
            dim.dim_value = size
        elif dim.dim_param != size:  # A runtime lets tensors with the same symbols share a buffer.
            dim.ClearField("value")


def _correct_output(info: ValueInfoProto, fact: Fact, is_read: bool) -> None:
    """Programs read these, so names stay, and so do numbers that may be right and that no node can see."""
    record = declared(info)
    if record.dims is None or record.rank != fact.rank:
        if is_read and record.dims is None:
            info.type.CopyFrom(without_sizes(info.type))
        elif record.dims is not None and fact.dims is not None:
            _correct_inner(info.type, fact)
        return
    for dim, said, size in zip(info.type.tensor_type.shape.dim, record.dims, fact.dims or (), strict=True):
        if isinstance(said, int) and said != size and (is_read or _contradicts(size)):
            dim.ClearField("value")


def _contradicts(size: Size) -> bool:
    return isinstance(size, int) or follows_inputs(size)


def pin_disputed_sizes(facts: Facts) -> None:
    """A Reshape states the kernel's size after each node for which ONNX's inference gives another."""
    editor = Editor(facts.scopes)
    for scope, node in facts.disputed():
        targets = {name: _target(facts(scope, name)) for name in node.output if name}
        if all(_is_pinned(facts, scope, name, target) for name, target in targets.items()):
            continue
        f = Fragment(editor, scope, node_name(node))
        results = {name: y for name, y in zip(node.output, f.copy(node), strict=True) if name}
        if facts.inferred(scope, node).varies:
            unfixed = [name for name in node.input if name and facts(scope, name).shape is None]
            if not unfixed or scope.opset < _OPSET_OF_COMPUTED_SLICES:
                continue
            results = {name: _with_sizes_hidden(f, y, unfixed[0]) for name, y in results.items()}
        nodes = f.finish({name: f.op("Reshape", y, f.ints(*targets[name])) for name, y in results.items()})
        nodes[0].name = node.name or nodes[0].name
        editor.replace(scope, node, nodes)
    editor.commit()


def _with_sizes_hidden(f: Fragment, y: str, unfixed: str) -> str:
    """A Slice that keeps everything. Inference gives it no sizes, since its end is known only at run time."""
    end = f.op("Add", f.op("Size", unfixed), f.ints(_BEYOND_ANY_AXIS))
    return f.op("Slice", y, f.ints(0), end)


def _target(fact: Fact) -> list[int]:
    """Reshape copies the size wherever it finds 0."""
    return [size if isinstance(size, int) else 0 for size in fact.dims or ()]


def _is_pinned(facts: Facts, scope: Scope, name: str, target: list[int]) -> bool:
    node: NodeProto | None = scope.only_consumer(name)
    if node and is_op(node, "Slice") and not facts(scope, node.input[-1]).constant:
        node = scope.only_consumer(node.output[0])
    return bool(node and is_op(node, "Reshape") and facts(scope, node.input[-1]).ints == target)
