"""The whole of attention around a softmax: both products, the scale and the masks."""

from dataclasses import dataclass, field
from itertools import pairwise

from onnx import NodeProto, TensorProto

from onnxlut.model.facts import Facts
from onnxlut.model.propagation import Fact
from onnxlut.model.protos import attribute, is_op
from onnxlut.model.scope import Scope
from onnxlut.ops.attention.operand import Operand, Tracer
from onnxlut.ops.site import Obstacle
from onnxlut.ops.softmax.readers import nan_guard
from onnxlut.ops.softmax.site import SoftmaxSite

_LONGEST_CHAIN = 16
_MAX_RANK = 5
# Adding any real score to a value this low leaves it as it was.
ABSORBING = -1e20


@dataclass
class Step:
    """One op on the way from the product to the softmax.

    `scale` multiplies by `number`, or by the one-element `tensor`; `add` and `subtract` take the bias
    `tensor`; `keep` and `drop` put `number` where the condition `tensor` is false or true; `floor` is
    a lower bound of `number`.
    """

    kind: str
    tensor: str = ""
    number: float = 1.0
    element_type: int | None = None


@dataclass
class Regrouping:
    """The shape in which the scores meet their mask, where that splits their leading axes."""

    shape: str
    rank: int


@dataclass
class Block:
    scope: Scope
    product: NodeProto
    mixing: NodeProto
    last: NodeProto  # The second product, or the Transpose after it.
    q: Operand
    k: Operand
    v: Operand
    result: Fact
    steps: list[Step] = field(default_factory=list)
    y_perm: list[int] | None = None
    regroup: Regrouping | None = None
    shape_readers: list[NodeProto] = field(default_factory=list)


def match_block(site: SoftmaxSite, facts: Facts) -> Block:
    """Raises an `Obstacle` that says why, where the site is not attention that the op computes."""
    scope, tracer = site.scope, Tracer(site.scope, facts)
    if site.axis != -1:
        raise Obstacle("its rows are not known to lie along the last axis")
    if site.element_type == TensorProto.DOUBLE:
        raise Obstacle("it is in double precision")
    if site.form != "Softmax" and not _feeds_only(scope, site.source, site.node):
        raise Obstacle("something else reads its scores")
    mixing = _mixing_product(scope, site.output, facts, tracer)
    chain = _chain(scope, site.source, tracer)
    if chain is None:
        raise Obstacle("its scores are not a MatMul followed only by scales, biases and masks")
    product, *between = chain
    operands = (*product.input, mixing.input[1])
    if any(facts(scope, n).rank not in (None, *range(2, _MAX_RANK + 1)) for n in (*operands, site.source)):
        raise Obstacle(f"Q, K, V and the scores do not all have 2 to {_MAX_RANK} dimensions")
    if any(facts.float_type(scope, name) is None for name in operands):
        raise Obstacle("the type of Q, K or V is unknown")

    regroup = _regrouping(scope, facts, product, mixing, between)
    regrouped, queries = regroup is not None, facts(scope, product.input[0])
    heads = queries.size(1) if queries.rank == 4 else None
    q, k = tracer.operand(operands[0], regrouped), tracer.operand(operands[1], regrouped, heads)
    v = tracer.operand(operands[2], regrouped, heads, scales=False)
    block = Block(scope, product, mixing, mixing, q, k, v, Fact(), regroup=regroup)
    block.shape_readers = _shape_readers(site, facts, chain)
    block.steps = _steps(scope, facts, tracer, chain)
    after = scope.only_reader(mixing.output[0])
    if regroup is None and after and is_op(after, "Transpose") and attribute(after, "perm", []):
        block.last, block.y_perm = after, attribute(after, "perm", [])
    result = facts(scope, block.last.output[0])
    block.result = Fact(facts.float_type(scope, operands[2]), result.dims)
    return block


def _feeds_only(scope: Scope, name: str, end: NodeProto) -> bool:
    """Whether all that comes of `name` flows into `end`, as the parts of a spelled-out softmax do."""
    pending = [name]
    for _ in range(_LONGEST_CHAIN * 2):
        if not pending:
            return True
        name = pending.pop()
        if name in scope.outputs:
            return False
        pending += [out for node in scope.readers.get(name, []) if node is not end for out in node.output]
    return False


def _mixing_product(scope: Scope, weights: str, facts: Facts, tracer: Tracer) -> NodeProto:
    for _ in range(_LONGEST_CHAIN):
        node = scope.only_reader(weights) or nan_guard(scope, weights, facts)
        if node is None:
            readers = len(scope.readers.get(weights, []))
            raise Obstacle("something else reads its weights" if readers else "no MatMul takes its weights")
        if is_op(node, "MatMul") and len(node.input) == 2 and node.input[0] == weights != node.input[1]:
            return node
        if not (tracer.passes_on(node) or node is nan_guard(scope, weights, facts)):
            raise Obstacle(f"its weights go through {node.op_type}, not straight into a MatMul with V")
        weights = node.output[0]
    raise Obstacle("no MatMul takes its weights")


def _chain(
    scope: Scope, name: str, tracer: Tracer, budget: list[int] | None = None
) -> list[NodeProto] | None:
    """The nodes from the product of Q and K to `name`."""
    budget = budget or [_LONGEST_CHAIN * 8]
    node = scope.producers.get(name)
    budget[0] -= 1
    if node is None or budget[0] < 0 or not node.input:
        return None
    if is_op(node, "MatMul"):
        return [node] if len(node.input) == 2 and not any(map(scope.is_constant, node.input)) else None
    if tracer.passes_on(node) or is_op(node, "Reshape", "Sub", "Div"):
        sources = node.input[:1]
    elif is_op(node, "Add", "Mul", "Max") and len(node.input) == 2:
        sources = node.input[:]
    else:
        sources = node.input[1:] if is_op(node, "Where") and len(node.input) == 3 else []
    for source in sources:
        if chain := _chain(scope, source, tracer, budget):
            return [*chain, node]
    return None


def _steps(scope: Scope, facts: Facts, tracer: Tracer, chain: list[NodeProto]) -> list[Step]:
    steps = []
    for before, node in pairwise(chain):
        if tracer.passes_on(node) or node.op_type == "Reshape":
            continue
        scores = before.output[0]
        others = [name for name in node.input if name != scores]
        if len(others) != len(node.input) - 1:
            raise Obstacle(f"{node.op_type} takes its scores twice")
        other, number = others[-1], tracer.scalar(others[-1])
        element_type = facts.float_type(scope, scores)
        if node.op_type in ("Add", "Sub"):
            steps.append(Step("add" if node.op_type == "Add" else "subtract", other, 1, element_type))
        elif node.op_type == "Where" and number is not None:
            steps.append(Step("keep" if node.input[1] == scores else "drop", node.input[0], number))
        elif node.op_type == "Max" and number is not None and number <= ABSORBING:
            steps.append(Step("floor", number=number))
        elif node.op_type in ("Mul", "Div") and (factor := tracer.factor(node, other)) is not None:
            steps.append(Step("scale", number=factor))
        elif node.op_type == "Mul" and facts(scope, other).dims in ((), (1,)):
            steps.append(Step("scale", other, 1, element_type))
        else:
            raise Obstacle(f"its scores go through a {node.op_type} that is not a plain scale or mask")
    for position, step in enumerate(steps[:-1]):
        if step.kind in ("keep", "drop") and step.number > ABSORBING:
            raise Obstacle(
                f"a mask that fills with {step.number:g} is followed by {steps[position + 1].kind}"
            )
    return steps


def _shape_readers(site: SoftmaxSite, facts: Facts, chain: list[NodeProto]) -> list[NodeProto]:
    """Nodes that want only the shape of the scores, which Q and K can tell as well."""
    scope, found = site.scope, []
    ranks = {facts(scope, name).rank for name in chain[0].input}
    shape_is_known = len(ranks) == 1 and None not in ranks and scope.opset >= 11
    for node, following in zip(chain, [*chain[1:], site.node], strict=True):
        if following is site.node and site.form != "Softmax":
            break
        # A bias or mask may be larger than the product.
        shape_is_known = shape_is_known and node.op_type not in ("Reshape", "Add", "Sub", "Where")
        others = [reader for reader in scope.readers[node.output[0]] if reader is not following]
        only_shapes = all(shape_is_known and is_op(reader, "Shape") for reader in others)
        if node.output[0] in scope.outputs or not only_shapes:
            raise Obstacle("something else reads its scores")
        found += others
    return found


def _regrouping(
    scope: Scope, facts: Facts, product: NodeProto, mixing: NodeProto, between: list[NodeProto]
) -> Regrouping | None:
    """DETR and Swin split the leading axes to add a mask, and then join them again."""
    reshapes = [node for node in between if node.op_type == "Reshape" and len(node.input) == 2]
    if not reshapes:
        return None
    flat, split, joined = (facts(scope, n.output[0]) for n in (product, reshapes[0], reshapes[-1]))
    operands = [facts(scope, name) for name in (*product.input, mixing.input[1])]
    same_ranks = flat.rank is not None and all(fact.rank == flat.rank for fact in (joined, *operands))
    rows = [{fact.size(axis) for fact in (flat, split, joined)} for axis in (-2, -1)]
    rows_fixed = all(len(sizes) == 1 and None not in sizes for sizes in rows)
    rows_agree = all(len(sizes - {None}) <= 1 for sizes in rows)
    batched_heads = (flat.rank, split.rank) == (3, 4) and rows_agree
    leading = [{fact.size(axis) for fact in operands} for axis in range(-(flat.rank or 2), -2)]
    no_broadcast = all(sizes == {1} or 1 not in sizes for sizes in leading)
    fits = split.rank is not None and split.rank <= _MAX_RANK and scope.opset >= 11
    if len(reshapes) != 2 or not (same_ranks and no_broadcast and fits and (rows_fixed or batched_heads)):
        raise Obstacle("its scores are reshaped in a way that cannot be followed")
    first, second = (next(i for i, node in enumerate(between) if node is reshape) for reshape in reshapes)
    for position, (before, node) in enumerate(pairwise([product, *between])):
        if node.op_type in ("Add", "Sub", "Where") and not first < position < second:
            masks = [facts(scope, name) for name in node.input if name != before.output[0]]
            if not all(_same_in_both(mask, facts(scope, node.output[0]), split) for mask in masks):
                raise Obstacle("it is masked both before and after a Reshape")
    return Regrouping(reshapes[0].input[1], split.rank or 0)


def _same_in_both(mask: Fact, flat: Fact, split: Fact) -> bool:
    """Whether a mask varies only along last axes that the regrouping leaves as they are."""
    if mask.rank is None or mask.rank > (split.rank or 0):
        return False
    varying = next((axis for axis in range(-mask.rank, 0) if mask.size(axis) != 1), 0)
    return all(flat.size(axis) == split.size(axis) is not None for axis in range(varying, 0))
