"""Reshapes of the scores and weights. Many models join batch and heads, and split them for a mask."""

from onnx import NodeProto

from onnxlut.analysis.fact import Fact
from onnxlut.analysis.facts import Facts
from onnxlut.analysis.shapes import reshaped
from onnxlut.analysis.sizes import Dims
from onnxlut.model.scope import Scope
from onnxlut.ops.attention.chain import Chain
from onnxlut.ops.attention.products import Factor
from onnxlut.ops.site import Obstacle

MAX_RANK = 5


def frames(scope: Scope, facts: Facts, chain: Chain) -> list[Fact]:
    """The scores as the product gives them, and after each Reshape, if those only regroup leading axes."""
    product, mixing = chain.product, chain.mixing
    reshapes = [node for node in chain.nodes if node.op_type == "Reshape"]
    found = [facts(scope, node.output[0]) for node in (product.node, *reshapes)]
    if not reshapes:
        return found
    q, k, v = (_shape(scope, facts, factor) for factor in (product.left, product.right, mixing.right))
    ranks = [fact.rank or 0 for fact in found]
    fits = all(2 <= rank <= MAX_RANK for rank in ranks) and scope.opset >= 11
    fits = fits and len(q) == len(k) == ranks[0] and len(v) == ranks[-1]
    fits = fits and _none_broadcasts([q, k, v] if len(v) == len(q) else [q, k])
    fits = (
        fits and all(len(node.input) == 2 for node in reshapes) and _ranks_hold(scope, facts, chain, ranks[0])
    )
    if not (fits and (_rows_stay(scope, facts, (*q[:-1], k[-1]), reshapes) or _rows_look_kept(found, chain))):
        raise Obstacle("its scores are reshaped in a way that cannot be followed")
    return found


def _shape(scope: Scope, facts: Facts, factor: Factor) -> Dims:
    shape = (facts(scope, factor.name).dims or ()) + (1,) * factor.added
    fits = factor.perm and len(factor.perm) == len(shape)
    return tuple(shape[axis] for axis in factor.perm or ()) if fits else shape


def _none_broadcasts(shapes: list[Dims]) -> bool:
    return all(set(sizes) == {1} or 1 not in sizes for sizes in zip(*(s[:-2] for s in shapes), strict=True))


def _ranks_hold(scope: Scope, facts: Facts, chain: Chain, rank: int | None) -> bool:
    """Whether no mask adds an axis."""
    for node in chain.nodes:
        now = facts(scope, node.output[0]).rank
        if node.op_type == "Reshape":
            rank = now
        elif now not in (None, rank):
            return False
    return True


def _rows_stay(scope: Scope, facts: Facts, shape: Dims | None, reshapes: list[NodeProto]) -> bool:
    """`shape` is the product's, which a mask has no reason to widen."""
    for node in reshapes:
        before, after = (facts(scope, name).dims for name in (node.input[0], node.output[0]))
        new = reshaped(node, shape, facts(scope, node.input[1]))
        if not any(a and b and a[-2:] == b[-2:] for a, b in ((before, after), (shape, new))):
            return False
        shape = new
    return True


def _rows_look_kept(found: list[Fact], chain: Chain) -> bool:
    """DETR's split of batch and heads just for its mask."""
    rows = [{fact.size(axis) for fact in found} for axis in (-2, -1)]
    undone = all(node.op_type != "Reshape" for node in chain.nodes[chain.softmax :])
    just_for_the_mask = undone and [fact.rank for fact in found] == [3, 4, 3]
    return just_for_the_mask and all(len(sizes - {None}) <= 1 for sizes in rows)


def fits_both(mask: Fact, own: Fact, other: Fact) -> bool:
    """Whether a mask varies only along last axes that are the same in two frames."""
    if mask.rank is None or mask.rank > (other.rank or 0):
        return False
    varying = next((axis for axis in range(-mask.rank, -2) if mask.size(axis) != 1), -2)
    return all(own.size(axis) == other.size(axis) is not None for axis in range(varying, -2))
