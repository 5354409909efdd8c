"""One folder for each thing that we replace. Kinds are replaced in the order of `OPS`."""

from typing import Any

from onnxlut.choices import BACKENDS
from onnxlut.ops.activation import Activation
from onnxlut.ops.attention import Attention
from onnxlut.ops.attention.by_head import AttentionByHead
from onnxlut.ops.linear import Linear
from onnxlut.ops.linear.fused import FusedLinear
from onnxlut.ops.math import Math
from onnxlut.ops.norm import Norm
from onnxlut.ops.op import Op, Role
from onnxlut.ops.softmax import Softmax

OPS: list[Op[Any]] = [
    Attention(),
    AttentionByHead(),
    Softmax(),
    FusedLinear(),
    Linear(),
    Norm(),
    Activation(),
    Math(),
]


def kinds(*roles: Role) -> list[str]:
    return list(dict.fromkeys(op.kind for op in OPS if op.role in roles))


def ops_of(kind: str) -> list[Op[Any]]:
    return [op for op in OPS if op.kind == kind]


def lowerings(kind: str, backend: str) -> list[tuple[Op[Any], str]]:
    """Each op and back end to try for a site: the one asked for, then the plainer ones."""
    fallbacks = BACKENDS[BACKENDS.index(backend) :: -1]
    return [(op, name) for name in fallbacks for op in ops_of(kind) if name in op.backends]
