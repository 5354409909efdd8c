"""Raising an old model to opset 9, 10 or 11. Each node computes what it did, or the model is refused.

ONNX's converter drops metadata and changes what Resize computes, and few ops changed, so they are here.
The others only gained types, negative axes, or attributes whose defaults are what they did before.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from onnx import FunctionProto, ModelProto, NodeProto, TensorProto

from onnxlut.analysis.facts import Facts
from onnxlut.errors import InputError
from onnxlut.model.editor import Editor
from onnxlut.model.fragment import END, Fragment
from onnxlut.model.protos import attribute, attributes, domain_of, opset_of, optional
from onnxlut.model.scope import Scope, node_name


class _Upgrade:
    """One node on its way up."""

    def __init__(self, node: NodeProto, scope: Scope, editor: Editor, facts: Facts) -> None:
        self.was, self.node = node.op_type, NodeProto()
        self.node.CopyFrom(node)
        self.scope, self.facts = scope, facts
        self.f = Fragment(editor, scope, node_name(node))
        self.result = ""  # Set where new nodes take this one's place.

    def nodes(self) -> list[NodeProto]:
        if self.result:
            nodes = self.f.finish({self.node.output[0]: self.result})
            nodes[-1].name = self.node.name
            return nodes
        while self.node.input and not self.node.input[-1]:
            self.node.input.pop()
        return [self.node]

    def number(self, name: str, default: float | None = None) -> str:
        """An attribute as a constant of the data's type."""
        if (value := attribute(self.node, name, default)) is None:
            self.refuse(f"it has no {name}")
        return self.f.constant(value, self.data_type)

    def take(self, name: str, default: Any = None) -> Any:
        value = attribute(self.node, name, default)
        for position in reversed(range(len(self.node.attribute))):
            if self.node.attribute[position].name == name:
                del self.node.attribute[position]
        return value

    def to_input(self, name: str, element_type: int, as_list: bool = False) -> None:
        value = self.take(name)
        if value is not None and as_list:
            value = [value]
        with np.errstate(over="ignore"):  # A bound past float16's range is as good as none.
            self.node.input.append("" if value is None else self.f.constant(value, element_type))

    @property
    def data_type(self) -> int:
        return self.facts.float_type(self.scope, self.node.input[0]) or TensorProto.FLOAT

    def refuse(self, why: str) -> NoReturn:
        raise InputError(
            f"cannot raise the opset past {self.was} {node_name(self.node)!r}: {why}. "
            "Export at opset 11 or newer, or use --backend op --no-quantize"
        )


def _batch_norm(u: _Upgrade) -> None:
    if u.take("spatial", 1) != 1:
        u.refuse("spatial=0 has no newer form")


def _slice(u: _Upgrade) -> None:
    for name in ("starts", "ends", "axes"):
        u.to_input(name, TensorProto.INT64)


def _dropout(u: _Upgrade) -> None:
    mask = u.node.output[1] if len(u.node.output) > 1 else ""
    if mask and (mask in u.scope.consumers or mask in u.scope.outputs):
        u.refuse("its mask changes type")
    del u.node.output[1:]


def _resize(u: _Upgrade) -> None:
    """Opset 10 has asymmetric coordinates, and rounds up along axes that shrink and down along the others."""
    (x, scales), f, mode = optional(u.node.input, 2), u.f, attributes(u.node).get("mode", "nearest")

    def resized(data: str, by: str, rounding: str) -> str:
        region = f.constant(np.zeros(0), TensorProto.FLOAT)
        settings = {"mode": mode, "coordinate_transformation_mode": "asymmetric", "nearest_mode": rounding}
        return f.op("Resize", data, region, by, domain=None, **settings)

    known = u.facts(u.scope, scales).value
    if mode != "nearest" or u.was == "Upsample" or (known is not None and (known >= 1).all()):
        u.result = resized(x, scales, "floor")
    elif known is not None and (known <= 1).all():
        u.result = resized(x, scales, "ceil")
    else:
        half, one, two = (f.constant(number, TensorProto.FLOAT) for number in (0.5, 1, 2))
        shrinks, shrunk = f.op("Less", scales, one), resized(x, f.op("Min", scales, one), "ceil")
        # ONNX Runtime skips a Resize that keeps the shape, as growing by a little does. Doubling the
        # axes that shrank, and halving them again, keeps it from skipping where it did not before.
        grown = resized(shrunk, f.op("Where", shrinks, two, scales), "floor")
        u.result = resized(grown, f.op("Where", shrinks, half, one), "floor")


def _clip(u: _Upgrade) -> None:
    for name in ("min", "max"):
        u.to_input(name, u.data_type)


def _pad(u: _Upgrade) -> None:
    u.to_input("pads", TensorProto.INT64)
    u.to_input("value", u.data_type)


def _rename(op_type: str) -> Callable[[_Upgrade], None]:
    return lambda u: setattr(u.node, "op_type", op_type)


def _mean_variance(u: _Upgrade) -> None:
    if u.take("normalize_variance", 1) != 1:
        u.refuse("normalize_variance=0 has no newer form")
    axes = [0, 1, 2, 3] if u.take("across_channels", 0) else [0, 2, 3]
    u.result = u.f.op(u.was, u.node.input[0], axes=axes)


def _affine(u: _Upgrade) -> None:
    u.result = u.f.op("Add", u.f.op("Mul", u.node.input[0], u.number("alpha", 1.0)), u.number("beta", 0.0))


def _scale(u: _Upgrade) -> None:
    u.result = u.f.op("Mul", u.node.input[0], u.number("scale", 1.0))


def _image_scaler(u: _Upgrade) -> None:
    _scale(u)
    if bias := attribute(u.node, "bias", []):
        u.result = u.f.op("Add", u.result, u.f.constant(np.reshape(bias, (-1, 1, 1)), u.data_type))


def _scaled(op_type: str) -> Callable[[_Upgrade], None]:
    def step(u: _Upgrade) -> None:
        inner = u.f.op(op_type, u.f.op("Mul", u.node.input[0], u.number("beta")))
        u.result = u.f.op("Mul", inner, u.number("alpha"))

    return step


def _crop(u: _Upgrade) -> None:
    border, size = attribute(u.node, "border", []), attribute(u.node, "scale", [])
    if len(border) != 4 or len(size) not in (0, 2) or min(border + size) < 0:
        u.refuse("it needs a border of four sizes, and a scale of two or none")
    left, top, right, bottom = border
    ends = [min(top + size[0], END), min(left + size[1], END)] if size else [-bottom or END, -right or END]
    u.result = u.f.op("Slice", u.node.input[0], u.f.ints(top, left), u.f.ints(*ends), u.f.ints(2, 3))


# Experimental ops, which ONNX dropped and ONNX Runtime takes up to opset 9.
_DROPPED: dict[str, Callable[[_Upgrade], None]] = {
    "Affine": _affine,
    "Crop": _crop,
    "DynamicSlice": _rename("Slice"),
    "ImageScaler": _image_scaler,
    "ParametricSoftplus": _scaled("Softplus"),
    "Scale": _scale,
    "ScaledTanh": _scaled("Tanh"),
    **dict.fromkeys(
        ("ConstantFill", "GivenTensorFill", "GRUUnit"), lambda u: u.refuse("opset 10 dropped it")
    ),
}
# What to do on reaching each opset.
_STEPS: dict[tuple[int, str], Callable[[_Upgrade], None]] = {
    **{(10, op_type): step for op_type, step in _DROPPED.items()},
    (9, "BatchNormalization"): _batch_norm,
    (9, "MeanVarianceNormalization"): _mean_variance,
    (9, "Scan"): lambda u: u.refuse("it lost its batch axis in opset 9"),
    (9, "Upsample"): lambda u: u.to_input("scales", TensorProto.FLOAT),
    (10, "Dropout"): _dropout,
    (10, "Slice"): _slice,
    (10, "TopK"): lambda u: u.to_input("k", TensorProto.INT64, as_list=True),
    (10, "Upsample"): _rename("Resize"),
    (11, "Clip"): _clip,
    (11, "Pad"): _pad,
    (11, "Resize"): _resize,
    (11, "Scatter"): _rename("ScatterElements"),
}


def raise_opset(facts: Facts, target: int) -> None:
    """Raises an `InputError`, with nothing changed, if a node has no newer form."""
    scopes, model, editor = facts.scopes, facts.scopes.model, Editor(facts.scopes)
    upgraded = []
    for scope in scopes:
        versions = range(scope.opset + 1, target + 1)
        for node in scope.nodes:
            if not domain_of(node) and any((version, node.op_type) in _STEPS for version in versions):
                upgraded.append((scope, node, _upgraded(_Upgrade(node, scope, editor, facts), versions)))
    for scope, node, nodes in upgraded:
        editor.replace(scope, node, nodes)
    editor.commit()
    scopes.stale = True
    owners: list[ModelProto | FunctionProto] = [model, *model.functions]
    for owner in owners:
        for entry in owner.opset_import:
            if not domain_of(entry):
                entry.version = max(entry.version, target)
    if opset_of(model) is None:
        model.opset_import.add(domain="", version=target)


def _upgraded(u: _Upgrade, versions: range) -> list[NodeProto]:
    if not (u.node.input and u.node.output) and not u.was.endswith("Fill"):
        u.refuse("it lacks an input or an output")
    for entry in u.node.attribute:
        # Those that become inputs, or decide the new form, have to be known here.
        if entry.ref_attr_name and entry.name not in ("axis", "epsilon", "momentum", "ratio"):
            u.refuse(f"each call of its function gives it another {entry.name}")
    for version in versions:
        if step := _STEPS.get((version, u.node.op_type)):
            step(u)
    return u.nodes()
