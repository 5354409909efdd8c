"""Computing only the token that a model's head reads.

A classifier takes the first or the last token of the last layer. After that layer's attention, each token is
computed alone, so the others can be cut off there. Only these two tokens qualify, since they are also the
right ones in an operand that is broadcast along the tokens.
"""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from onnx import NodeProto

from onnxlut.analysis.fact import without_sizes
from onnxlut.analysis.facts import Facts
from onnxlut.analysis.shapes import axes_of
from onnxlut.model.editor import Editor
from onnxlut.model.fragment import END, Fragment
from onnxlut.model.protos import MICROSOFT, attribute, is_op, is_unbound, optional, with_inputs
from onnxlut.model.scope import Scope, node_name
from onnxlut.ops import kinds
from onnxlut.ops.op import Role
from onnxlut.ops.site import SiteKey
from onnxlut.pipeline.job import Job

_ELEMENTWISE = """
    Abs Add Cast Clip Div Erf Gelu HardSigmoid HardSwish Identity LeakyRelu Max Min Mul Neg Pow Reciprocal
    Relu Sigmoid Softplus Sqrt Sub Sum Tanh Where"""
_NORMS = "LayerNormalization RMSNormalization SimplifiedLayerNormalization"
_CONTRIB = "BiasGelu FastGelu Gelu QuickGelu SkipLayerNormalization SkipSimplifiedLayerNormalization"
_BEYOND_ANY_AXIS = 2**31 - 1


class Token(NamedTuple):
    axis: int  # Counted from the end, as broadcasting does.
    position: int  # 0 or -1.


def cut_unread_tokens(job: Job) -> None:
    if not job.report.weights_quantized:  # Then the user asked for no more than new softmaxes.
        return
    facts, editor = job.survey.facts, Editor(job.survey.scopes)
    sites = {site.key for kind in kinds(Role.LISTED) for site in job.survey.sites(kind)}
    for scope in editor.scopes:
        narrowed: set[str] = set()
        for head in scope.nodes:
            token = _token_read_by(scope, head, facts)
            nodes = _computed_only_for(scope, head, token, facts, sites) if token else []
            if token and any(is_op(node, "MatMul") for node in nodes):
                _cut_inputs(editor, scope, nodes, token, facts)
                narrowed.update(name for node in nodes for name in node.output)
        for info in (info for info in scope.body.value_info if info.name in narrowed):
            info.type.CopyFrom(without_sizes(info.type))
    editor.commit()


def _token_read_by(scope: Scope, node: NodeProto, facts: Facts) -> Token | None:
    if not is_op(node, "Gather", "Slice") or is_unbound(node):
        return None
    x, *operands = (facts(scope, name) for name in optional(node.input, 5))
    starts, ends, axes, steps = (operand.ints for operand in operands)
    if node.op_type == "Gather":
        axes, takes_one = [attribute(node, "axis", 0)], True
    else:
        stops_after_it = ends == [1] if starts == [0] else max(ends or [0]) >= _BEYOND_ANY_AXIS
        takes_one = stops_after_it and (steps == [1] or not any(node.input[4:]))
    if not (takes_one and x.rank and axes and starts and starts in ([0], [-1])):
        return None
    axis = axes[0] % x.rank - x.rank
    return Token(axis, starts[0]) if axis != -1 else None


def _computed_only_for(
    scope: Scope, head: NodeProto, token: Token, facts: Facts, sites: Collection[SiteKey]
) -> list[NodeProto]:
    """The nodes before `head` that keep tokens apart, and that nothing else needs. Consumers come first."""
    nodes = []
    readers = Counter[str]()
    pending = [head.input[0]]
    while pending:
        name = pending.pop()
        readers[name] += 1
        node = scope.producers.get(name)
        if node is None or facts(scope, name).constant or not _keeps_tokens_apart(scope, node, facts):
            continue
        results = [y for y in node.output if y]
        if any(y in scope.outputs or readers[y] < len(scope.consumers.get(y, [])) for y in results):
            continue
        if not any((scope.key, y) in sites for y in results):  # A Slice inside a softmax would hide it.
            nodes.append(node)
            pending += _with_tokens(scope, node, token, facts)
    return nodes


def _keeps_tokens_apart(scope: Scope, node: NodeProto, facts: Facts) -> bool:
    """Whether it mixes values only along the last axis, and keeps the other axes where they are."""
    inputs = facts.inputs(scope, node)
    if is_unbound(node) or any(name and x.rank is None for name, x in zip(node.input, inputs, strict=True)):
        return False
    last = ([-1], [(inputs[0].rank or 0) - 1]) if inputs else ()
    if is_op(node, "MatMul"):
        return inputs[-1].constant and inputs[-1].rank == 2
    if is_op(node, "ReduceMean"):
        return attribute(node, "keepdims", 1) == 1 and axes_of(node, inputs) in last
    if is_op(node, *_NORMS.split()):
        return [attribute(node, "axis", -1)] in last
    return is_op(node, *_ELEMENTWISE.split()) or is_op(node, *_CONTRIB.split(), domain=MICROSOFT)


def _with_tokens(scope: Scope, node: NodeProto, token: Token, facts: Facts) -> list[str]:
    """Its inputs that may have more than one token, each named once."""
    names = dict.fromkeys(node.input[:1] if is_op(node, "MatMul") else node.input)
    known = ((name, facts(scope, name)) for name in names)
    return [name for name, x in known if (x.rank or 0) >= -token.axis and x.size(token.axis) != 1]


def _cut_inputs(editor: Editor, scope: Scope, nodes: list[NodeProto], token: Token, facts: Facts) -> None:
    """Each Slice stands before the first node that reads it."""
    inside, cut = {name for node in nodes for name in node.output}, dict[str, str]()
    members = set(map(id, nodes))
    for node in (node for node in scope.nodes if id(node) in members):
        f = Fragment(editor, scope, node_name(node))
        outside = [name for name in _with_tokens(scope, node, token, facts) if name not in inside]
        new = [name for name in outside if name not in cut]
        for name in new:
            axis = token.axis + (facts(scope, name).rank or 0)
            cut[name] = f.slice(name, token.position, END if token.position else 1, axis)
        if outside:
            inputs = [cut[name] if name in outside else name for name in node.input]
            editor.replace(scope, node, [*f.nodes_for(*map(cut.__getitem__, new)), with_inputs(node, inputs)])
