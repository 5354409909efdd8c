"""The facts about one node's outputs, from those about its inputs.

ONNX's own inference comes first, and `shapes.py` adds what that misses. Where it can differ from ONNX
Runtime's kernel, the kernel is run on zeros.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import onnx
from onnx import NodeProto, TensorProto, helper
from onnx.defs import OpSchema

from onnxlut.analysis.entries import with_entries
from onnxlut.analysis.evaluation import Operation, evaluate
from onnxlut.analysis.fact import Fact, from_type, to_type
from onnxlut.analysis.layouts import MALFORMED
from onnxlut.analysis.shapes import RULES, einsum, keeps_type
from onnxlut.analysis.sizes import Dims
from onnxlut.model.protos import FLOAT_TYPES, MICROSOFT, OUR_DOMAIN, attribute, is_op, is_unbound

_MOST_ZEROS = 1 << 28
_STAND_IN = 64
_WINDOWED = ("MaxPool", "AveragePool", "LpPool", "Conv", "ConvInteger", "QLinearConv")
# Besides these and the ops that keep their type, an op's data may decide its shape.
_SHAPED_BY_SHAPES = ("QGemm", "QLinearAdd", "QLinearMul", "QLinearSigmoid", "GatherBlockQuantized")


@dataclass(frozen=True)
class Inferred:
    outputs: tuple[Fact, ...]
    clash: str = ""  # Why ONNX refuses these inputs.
    disputed: bool = False  # ONNX's inference, which runtimes act on, gives a size that the kernel does not.
    varies: bool = False  # In the place of such a size, the kernel's is no known number.


@lru_cache(1 << 14)
def infer(operation: Operation, inputs: tuple[Fact, ...], measure: bool) -> Inferred:
    """With `measure`, an op that ONNX does not know is run too, once its inputs have fixed shapes."""
    node, schema, clash = operation.node, _schema(operation), ""
    try:
        by_onnx = _by_onnx(operation, schema, inputs)
    except onnx.shape_inference.InferenceError as error:
        by_onnx, clash = [Fact()] * len(node.output), " ".join(str(error).split()).rpartition("] ")[2]
    outputs = [_typed(node, schema, inputs, fact, slot) for slot, fact in enumerate(by_onnx)]
    if not (outputs and inputs) or node.domain not in ("", MICROSOFT, OUR_DOMAIN):
        return Inferred(tuple(outputs), clash)
    with suppress(*MALFORMED):
        outputs[0] = replace(outputs[0], dims=_merged(_by_rule(node, inputs), outputs[0].dims))
        if is_op(node, "Einsum") and not is_unbound(node):
            outputs[0] = replace(outputs[0], dims=einsum(node, inputs))
        if node.op_type.endswith("EmbedLayerNormalization") and len(outputs) > 1:
            outputs[1] = Fact(TensorProto.INT32, (None,))
        outputs = [with_entries(node, inputs, fact, slot) for slot, fact in enumerate(outputs)]
    shaped = node.domain == OUR_DOMAIN or keeps_type(node) or node.op_type in _SHAPED_BY_SHAPES
    if measure and (clash or (shaped and schema is None)):
        if measured := _on_zeros(operation, inputs):  # ONNX Runtime takes some inputs that ONNX refuses.
            return Inferred(tuple(measured))
    elif _kernel_may_differ(node, inputs) and any(fact.dims for fact in outputs):
        outputs = _confirmed(operation, inputs, outputs)
    pairs = zip(by_onnx[0].dims or (), outputs[0].dims or (), strict=False)
    instead = [ours for theirs, ours in pairs if isinstance(theirs, int) and ours != theirs]
    varies = not all(isinstance(size, int) for size in instead)
    return Inferred(tuple(outputs), clash, bool(instead), varies)


def _schema(operation: Operation) -> OpSchema | None:
    try:
        return onnx.defs.get_schema(operation.node.op_type, operation.version, operation.node.domain)
    except (onnx.defs.SchemaError, TypeError):
        return None


def _by_onnx(operation: Operation, schema: OpSchema | None, inputs: Sequence[Fact]) -> list[Fact]:
    node, found = operation.node, {}
    given = {name: fact for name, fact in zip(node.input, inputs, strict=True) if name}
    if is_op(node, "Range"):  # Exporters give it vectors of one element, which only ONNX's inference refuses.
        given = {name: replace(f, dims=()) if f.dims == (1,) else f for name, f in given.items()}
    typed = all(fact.element_type or fact.container for fact in given.values())
    if schema and typed and not is_unbound(node):
        types = {name: to_type(fact) for name, fact in given.items()}
        data = {n: onnx.numpy_helper.from_array(v) for n, f in given.items() if (v := f.value) is not None}
        imports = [helper.make_opsetid(node.domain, operation.version)]
        with suppress(onnx.checker.ValidationError, RuntimeError, *MALFORMED):
            found = onnx.shape_inference.infer_node_outputs(schema, node, types, data, None, imports)
    return [from_type(found[name]) if name in found else Fact() for name in node.output]


def _typed(node: NodeProto, schema: OpSchema | None, inputs: Sequence[Fact], fact: Fact, slot: int) -> Fact:
    """ONNX gives no type where that of any input is unknown."""
    types = [given.element_type for given in inputs]
    if fact.element_type or fact.container:
        return fact
    if is_op(node, "Cast"):
        types = [attribute(node, "to", 0)]
    elif schema and schema.outputs:
        wanted = schema.outputs[min(slot, len(schema.outputs) - 1)]
        formal = [*schema.inputs, *list(schema.inputs[-1:]) * len(types)]  # The last may be variadic.
        types = [
            kind for kind, given in zip(types, formal, strict=False) if given.type_str == wanted.type_str
        ]
        types += [TensorProto.BOOL] * (wanted.types == {"tensor(bool)"})
        types += [TensorProto.INT64] * (wanted.types == {"tensor(int64)"})
    else:
        known = node.domain in ("", MICROSOFT, OUR_DOMAIN) and keeps_type(node) and not slot
        types = [kind for kind in types if known and kind in FLOAT_TYPES]
    return replace(fact, element_type=next(filter(None, types), None))


def _by_rule(node: NodeProto, inputs: Sequence[Fact]) -> Dims | None:
    rule = RULES.get(node.op_type)
    return rule(node, inputs) if rule and (rule is RULES["Identity"] or not is_unbound(node)) else None


def _merged(ours: Dims | None, theirs: Dims | None) -> Dims | None:
    if ours is None or theirs is None or len(ours) != len(theirs):
        return ours if theirs is None else theirs
    pairs = zip(ours, theirs, strict=True)
    return tuple(a if isinstance(a, int) or (a and not isinstance(b, int)) else b for a, b in pairs)


def _kernel_may_differ(node: NodeProto, inputs: Sequence[Fact]) -> bool:
    padded = attribute(node, "auto_pad", b"").startswith(b"SAME")
    if is_op(node, *_WINDOWED):
        dilated = any(step != 1 for step in attribute(node, "dilations", []))
        return bool(attribute(node, "ceil_mode") or (padded and dilated))
    if is_op(node, "ConvTranspose"):
        return padded or attribute(node, "output_shape") is not None
    if not is_op(node, "Resize", "Upsample", "Range"):
        return False
    numbers = [*attribute(node, "scales", []), *(n for fact in inputs for n in fact.entries or ())]
    stretches = attribute(node, "keep_aspect_ratio_policy", b"stretch") == b"stretch"
    return not stretches or any(isinstance(number, float) and number % 1 for number in numbers)


def _confirmed(operation: Operation, inputs: Sequence[Fact], outputs: Sequence[Fact]) -> list[Fact]:
    """Each axis of these ops depends on that of the input alone, so any size can stand for a symbol."""
    x = inputs[0]
    sizes = (_STAND_IN if axis else 1 for axis in range(x.rank or 0))
    dims = tuple(n if x.size(axis) is None else x.size(axis) for axis, n in enumerate(sizes))
    measured = _on_zeros(operation, [replace(x, dims=dims), *inputs[1:]]) or [Fact()] * len(outputs)

    def confirm(fact: Fact, seen: Fact) -> Fact:
        sizes = (seen.size(axis) if isinstance(n, int) else n for axis, n in enumerate(fact.dims or ()))
        return Fact(fact.element_type, fact.dims and tuple(sizes))

    return list(map(confirm, outputs, measured))


def _on_zeros(operation: Operation, inputs: Sequence[Fact]) -> list[Fact] | None:
    values = []
    for name, fact in zip(operation.node.input, inputs, strict=True):
        if not name or fact.value is not None:
            values.append(fact.value)
        elif fact.element_type and fact.shape is not None and math.prod(fact.shape) <= _MOST_ZEROS:
            values.append(np.zeros(fact.shape, helper.tensor_dtype_to_np_dtype(fact.element_type)))
        else:
            return None
    if (results := evaluate(operation, values)) is None:
        return None
    return [Fact() if y is None else Fact(Fact.of(y).element_type, y.shape) for y in results]
