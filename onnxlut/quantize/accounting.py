"""Every large constant that is still float, with the reason."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from onnx import helper

from onnxlut.analysis.layouts import is_layout
from onnxlut.analysis.references import follow
from onnxlut.model.editor import OUR_PREFIX
from onnxlut.model.protos import FLOAT_TYPES, op_name
from onnxlut.model.scope import Scope, ScopeKey, Scopes
from onnxlut.quantize.candidates import is_quantized_op

LARGE_BYTES = 16 << 10
_NAMES_SHOWN = 3
_OURS = "are tables, or the scales and sums that go with 8-bit weights"


@dataclass(frozen=True)
class Left:
    """Why a weight stays float, as the end of "they ...", and whether an option asked for that."""

    reason: str
    asked: bool


@dataclass
class FloatConstant:
    name: str
    scope: str
    bytes: int
    reason: str


def float_constants(scopes: Scopes, left: Mapping[tuple[ScopeKey, str], Left]) -> list[FloatConstant]:
    """Those of `LARGE_BYTES` or more, and weights of any size that were left unasked."""
    found = []
    for scope in scopes:
        constants = (node.output[0] for node in scope.nodes if node.op_type == "Constant" and node.output)
        for name in (*scope.initializers, *constants):
            tensor = scope.initializers.get(name) or scope.stored(name)
            if tensor is None or tensor.data_type not in FLOAT_TYPES:
                continue
            size = math.prod(tensor.dims) * helper.tensor_dtype_to_np_dtype(tensor.data_type).itemsize
            weight = left.get((scope.key, name))
            if size >= LARGE_BYTES or (weight and not weight.asked):
                reason = weight.reason if weight else _reason(scope, name, scopes)
                found.append(FloatConstant(name, scope.label, size, reason))
    return found


def _reason(scope: Scope, name: str, scopes: Scopes) -> str:
    if name.startswith(OUR_PREFIX):
        return _OURS
    consumers = [use for use in follow(scopes, scope, name, is_layout) if not is_layout(use.node)]
    if not consumers:
        return "are read by no op"
    ops = " and ".join(sorted({op_name(use.node) for use in consumers})[:_NAMES_SHOWN])
    if all(is_quantized_op(use.node) for use in consumers):
        return f"go with weights that are already quantized, in {ops}"
    if all(use.node.op_type in ("MatMul", "Gemm") and use.slot == 0 for use in consumers):
        return f"are the first operand of {ops}, and only the second is quantized"
    return f"are read by {ops}, which needs them in float"


def notices(constants: list[FloatConstant]) -> Iterator[str]:
    """One line for each reason, the most bytes first."""
    groups = defaultdict(list)
    for constant in sorted(constants, key=lambda constant: -constant.bytes):
        groups[constant.reason].append(constant)
    for reason, group in sorted(groups.items(), key=lambda entry: -sum(c.bytes for c in entry[1])):
        names = ", ".join(constant.name for constant in group[:_NAMES_SHOWN])
        more = f" and {len(group) - _NAMES_SHOWN} more" if len(group) > _NAMES_SHOWN else ""
        size = sum(c.bytes for c in group)
        if reason == _OURS:
            yield f"Added {size:,} bytes of float tables, scales and sums."
        else:
            yield f"Left {size:,} bytes float in {names}{more}: they {reason}."
