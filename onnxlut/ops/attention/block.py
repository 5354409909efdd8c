"""The whole of attention around a softmax: both products, the scale and the masks."""

import math
from dataclasses import dataclass, field, replace

from onnx import NodeProto, TensorProto

from onnxlut.analysis.fact import Fact
from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import MOST_NODES, producer
from onnxlut.model.protos import attribute, is_op
from onnxlut.model.scope import Scope
from onnxlut.ops.attention import regrouping
from onnxlut.ops.attention.chain import Chain, follow
from onnxlut.ops.attention.operand import Operand, Tracer
from onnxlut.ops.attention.products import Perm
from onnxlut.ops.attention.regrouping import MAX_RANK
from onnxlut.ops.site import Obstacle
from onnxlut.ops.softmax.consumers import nan_guard
from onnxlut.ops.softmax.site import SoftmaxSite

# Adding any real score to a value this low leaves it as it was.
ABSORBING = -1e20
_HIDING = -1e4
# Rounding the scores by more than this is part of what the model computes.
_COARSEST_ROUNDING = 1.0


@dataclass
class Step:
    """One op between the products.

    `scale` multiplies by `number`, or by a `tensor` that is the same for every key, and `divide` divides
    by one; `add` and `subtract` take the bias `tensor`; `keep` and `drop` put `number` where the condition
    `tensor` is false or true; `floor` is a lower bound of `number`; `reshape` regroups the leading axes
    to the shape `tensor`; `round` is a QDQ pair with the step `number`, which the op leaves out.
    """

    kind: str
    tensor: str = ""
    number: float = 1.0
    fact: Fact = field(default_factory=Fact)  # Of `tensor`.
    frame: int = 0  # How many Reshapes came before.


@dataclass
class Block:
    scope: Scope
    chain: Chain
    q: Operand
    k: Operand
    v: Operand
    steps: list[Step]
    frames: list[Fact]  # The scores as the product gives them, and after each Reshape.
    shape_consumers: list[tuple[NodeProto, int]]  # Each with how many steps come before it.
    last: NodeProto  # The second product, or the Transpose after it.
    y_perm: Perm | None
    result: Fact

    @property
    def products(self) -> set[int]:
        """The ids of both products' nodes."""
        return {id(self.chain.product.node), id(self.chain.mixing.node)}


def match_block(site: SoftmaxSite, facts: Facts) -> Block:
    """Raises an `Obstacle` that says why, where the site is not attention that the op computes."""
    scope, tracer = site.scope, Tracer(site.scope, facts)
    if site.axis != -1:
        raise Obstacle("its rows are not known to lie along the last axis")
    if site.element_type == TensorProto.DOUBLE:
        raise Obstacle("it is in double precision")
    chain = follow(site, facts)
    product, mixing = chain.product, chain.mixing
    factors = (product.left, product.right, mixing.right)
    ranks = [len(f.perm) if f.perm else (r := facts(scope, f.name).rank) and r + f.added for f in factors]
    if any(rank not in (None, *range(2, MAX_RANK + 1)) for rank in (*ranks, facts(scope, site.source).rank)):
        raise Obstacle(f"Q, K, V and the scores do not all have 2 to {MAX_RANK} dimensions")
    if any(facts.float_type(scope, factor.name) is None for factor in factors):
        raise Obstacle("the type of Q, K or V is unknown")

    frames = regrouping.frames(scope, facts, chain)
    steps, shape_consumers = _steps(site, facts, tracer, chain)
    _check_order(steps)
    if shape_consumers and not _shapes_can_be_told(scope, ranks, steps[: shape_consumers[-1][1]]):
        raise Obstacle("something else reads its scores")

    regrouped, queries = len(frames) > 1, facts(scope, product.left.name)
    heads = queries.size((product.left.perm or (0, 1))[1]) if queries.rank == ranks[0] == 4 else None
    q, k = tracer.operand(product.left, regrouped), tracer.operand(product.right, regrouped, heads)
    v = tracer.operand(mixing.right, regrouped, heads, scales=False)
    last, y_perm = mixing.node, mixing.perm
    after = scope.only_consumer(last.output[0])
    if not (regrouped or y_perm) and after and is_op(after, "Transpose") and attribute(after, "perm", []):
        last, y_perm = after, tuple(attribute(after, "perm", []))
    result = Fact(facts.float_type(scope, mixing.right.name), facts(scope, last.output[0]).dims)
    return Block(scope, chain, q, k, v, steps, frames, shape_consumers, last, y_perm, result)


def _steps(
    site: SoftmaxSite, facts: Facts, tracer: Tracer, chain: Chain
) -> tuple[list[Step], list[tuple[NodeProto, int]]]:
    steps: list[Step] = []
    scores, frame, weighed = chain.product.node.output[0], 0, False
    consumers = [(consumer, 0) for consumer in chain.shape_consumers.get(scores, [])]
    for node in chain.nodes:
        weighed = weighed or node is site.node
        if node.op_type == "Reshape":
            steps.append(Step("reshape", node.input[1], frame=frame))
            frame += 1
        elif node.op_type == "QuantizeLinear":
            steps.append(Step("round", number=0 if weighed else tracer.rounding_step(node) or 0))
        elif weighed and node.op_type == "Where" and node is not nan_guard(site.scope, scores, facts):
            _absorb_zeroing(site.scope, steps, _step(site.scope, facts, tracer, node, scores))
        elif not (weighed or node.op_type == "DequantizeLinear" or tracer.passes_on(node)):
            step = _step(site.scope, facts, tracer, node, scores)
            fact = facts(site.scope, step.tensor)
            kind = TensorProto.BOOL if node.op_type == "Where" else facts.float_type(site.scope, scores)
            steps.append(replace(step, fact=replace(fact, element_type=kind), frame=frame))
        scores = node.output[0]
        consumers += [(consumer, len(steps)) for consumer in chain.shape_consumers.get(scores, [])]
    return steps, consumers


def _step(scope: Scope, facts: Facts, tracer: Tracer, node: NodeProto, scores: str) -> Step:
    others, op = [name for name in node.input if name != scores], node.op_type
    if len(others) != len(node.input) - 1 or not others:
        raise Obstacle(f"{op} takes its scores twice")
    other, number = others[-1], tracer.scalar(others[-1])
    if op in ("Add", "Sub"):
        return Step("add" if op == "Add" else "subtract", other)
    if op == "Where" and number is not None:
        return Step("keep" if node.input[1] == scores else "drop", node.input[0], number)
    if op == "Max" and number is not None and number <= ABSORBING:
        return Step("floor", number=number)
    if op in ("Mul", "Div") and (factor := tracer.factor(node, other)) is not None:
        return Step("scale", number=factor)
    dims = facts(scope, other).dims
    if op in ("Mul", "Div") and dims is not None and dims[-1:] in ((), (1,)):
        return Step("scale" if op == "Mul" else "divide", other)
    raise Obstacle(f"its scores go through a {op} that is not a plain scale or mask")


def _absorb_zeroing(scope: Scope, steps: list[Step], zeroing: Step) -> None:
    """Keras and DeBERTa zero the weights that they masked. That shows only in a row with no key left."""

    def condition(name: str) -> str:
        for _ in range(MOST_NODES):
            cast = producer(scope, name)
            if not (
                cast and is_op(cast, "Cast") and attribute(cast, "to") == TensorProto.BOOL and cast.input
            ):
                break
            name = cast.input[0]
        return name

    mask = next((step for step in reversed(steps) if step.kind != "round"), Step(""))
    same = mask.kind == zeroing.kind and condition(mask.tensor) == condition(zeroing.tensor)
    if not (same and zeroing.number == 0 and mask.number <= _HIDING):
        raise Obstacle("its weights go through a Where that is not the mask of its scores")
    mask.number = -math.inf


def _check_order(steps: list[Step]) -> None:
    """From the softmax back."""
    gain, following = 1.0, ""
    for step in reversed(steps):
        if step.kind == "round" and step.number * gain > _COARSEST_ROUNDING:
            raise Obstacle(f"a QDQ pair rounds its scores in steps of {step.number * gain:.3g}")
        if step.kind in ("keep", "drop") and following and step.number > ABSORBING:
            raise Obstacle(f"a mask that fills with {step.number:g} is followed by {following}")
        if step.kind in ("scale", "divide"):
            gain *= 0 if step.tensor else step.number
        following = following if step.kind in ("round", "reshape") else step.kind


def _shapes_can_be_told(scope: Scope, ranks: list[int | None], steps: list[Step]) -> bool:
    """Q, K and the masks give the shape of the scores, where their ranks are known."""
    masks = [step.fact.rank for step in steps if step.tensor and step.kind != "reshape"]
    return scope.opset >= 11 and ranks[0] == ranks[1] and None not in (*ranks[:2], *masks)
