"""MatMul, FusedMatMul and Einsum, each as `scale * Transpose(MatMul(Transpose(a), Transpose(b)))`."""

import re
from dataclasses import dataclass

from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.model.protos import MICROSOFT, attribute, is_op
from onnxlut.model.scope import Scope

Perm = tuple[int, ...]

_TERM = r"([A-Za-z]*(?:\.\.\.)?[A-Za-z]*)"
_EQUATION = re.compile(f"{_TERM},{_TERM}->{_TERM}")


@dataclass(frozen=True)
class Factor:
    """`perm` applies once `added` axes of size 1 stand after the last."""

    name: str
    perm: Perm | None = None
    added: int = 0


@dataclass(frozen=True)
class Product:
    node: NodeProto
    left: Factor
    right: Factor
    scale: float = 1.0
    perm: Perm | None = None


def read_product(scope: Scope, node: NodeProto, facts: Facts, weights: str = "") -> Product | None:
    """The product that gives the scores, whose result is not transposed, or that of `weights` as they lie."""
    if len(node.input) != 2 or not node.output:
        return None
    ranks = [facts(scope, name).rank for name in node.input]
    found = None
    if is_op(node, "MatMul"):
        found = Product(node, Factor(node.input[0]), Factor(node.input[1]))
    elif is_op(node, "FusedMatMul", domain=MICROSOFT):
        left, right = (_fused_factor(node, side, ranks[side]) for side in (0, 1))
        found = Product(node, left, right, attribute(node, "alpha", 1.0)) if left and right else None
    elif is_op(node, "Einsum") and (terms := _terms(attribute(node, "equation", b""), ranks)):
        found = _einsum(node, terms, weights)
    if found and weights and (found.left != Factor(weights) or found.right.name == weights):
        return None
    return found


def _perm(axes: list[int]) -> Perm | None:
    return None if axes == sorted(axes) else tuple(axes)


def _fused_factor(node: NodeProto, side: int, rank: int | None) -> Factor | None:
    name, letter = node.input[side], "AB"[side]
    batch, matrix = attribute(node, f"transBatch{letter}", 0), attribute(node, f"trans{letter}", 0)
    if not (batch or matrix):
        return Factor(name)
    if rank is None or rank < 2:
        return None
    axes = [*range(1, rank - 1), 0, rank - 1] if batch else list(range(rank))
    return Factor(name, _perm([*axes[:-2], axes[-1], axes[-2]] if matrix else axes))


def _terms(equation: bytes, ranks: list[int | None]) -> list[str] | None:
    """The letters of both inputs and of the output, with digits for the axes of an ellipsis."""
    found = (
        _EQUATION.fullmatch(equation.decode(errors="replace").replace(" ", ""))
        if len(equation) < 99
        else None
    )
    if found is None:
        return None
    *inputs, output = found.groups()
    terms, widest = [], ""
    for term, rank in zip(inputs, ranks, strict=True):
        count = (rank if rank is not None else -1) - len(term) + 3 if "..." in term else 0
        if count < 0 or count > 9 or (rank is None and "..." in term):
            return None
        digits = "987654321"[9 - count :]
        terms.append(term.replace("...", digits))
        widest = max(widest, digits, key=len)
    terms.append(output.replace("...", widest))
    return terms if all(len(set(term)) == len(term) > 1 for term in terms) else None


def _einsum(node: NodeProto, terms: list[str], weights: str) -> Product | None:
    output, sides = terms[2], list(zip(node.input, terms, strict=False))
    if node.input[1] == weights or (not weights and output[-1] in terms[0]):
        sides.reverse()
    (left, a), (right, b) = sides
    summed, columns = set(a + b) - set(output), [c for c in b if c not in a]
    if len(summed) != 1 or not summed <= set(a) & set(b) or not set(output) <= set(a + b):
        return None
    # The axes of MatMul's result. The weights decide them, or else the scores must lie so already.
    axes = a[:-1] + "".join(columns) if weights else output
    if (
        set(axes) != set(output)
        or axes[-1] not in columns
        or axes[-2] in b
        or (weights and len(columns) != 1)
    ):
        return None
    inner = summed.pop()
    factors = _arranged(left, a, axes[:-1] + inner), _arranged(right, b, axes[:-2] + inner + axes[-1])
    return Product(node, *factors, perm=_perm([axes.index(c) for c in output]))


def _arranged(name: str, letters: str, wanted: str) -> Factor:
    missing = "".join(c for c in wanted if c not in letters)
    return Factor(name, _perm([(letters + missing).index(c) for c in wanted]), len(missing))
