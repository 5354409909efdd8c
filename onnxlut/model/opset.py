"""Raising an old model to opset 9, 10 or 11.

ONNX's converter drops metadata and changes what Resize computes, and few ops changed, so they are here.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from onnx import FunctionProto, ModelProto, NodeProto, TensorProto, helper

from onnxlut.errors import InputError
from onnxlut.model.editor import Editor
from onnxlut.model.facts import Facts
from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import attribute, domain_of, opset_of
from onnxlut.model.scope import Scope, Scopes, node_name


class _Upgrade:
    """One node on its way up."""

    def __init__(self, node: NodeProto, scope: Scope, editor: Editor, facts: Facts) -> None:
        self.node = NodeProto()
        self.node.CopyFrom(node)
        self.scope, self.facts = scope, facts
        self.constant = Fragment(editor, scope, node_name(node)).constant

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
        self.node.input.append("" if value is None else self.constant(value, element_type))

    @property
    def data_type(self) -> int:
        return self.facts.float_type(self.scope, self.node.input[0]) or TensorProto.FLOAT

    def refuse(self, why: str) -> None:
        raise InputError(
            f"cannot raise the opset past {self.node.op_type} {node_name(self.node)!r}: {why}. "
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
    if mask and (mask in u.scope.readers or mask in u.scope.outputs):
        u.refuse("its mask changes type")
    del u.node.output[1:]


def _resize(u: _Upgrade) -> None:
    """Spell out what opset 10 did by default: asymmetric coordinates, and rounding towards the source."""
    scales = u.facts(u.scope, u.node.input[1]).value
    rounding = "floor"
    if attribute(u.node, "mode", b"nearest") == b"nearest" and scales is not None and (scales < 1).any():
        if (scales > 1).any():
            u.refuse("it both shrinks and grows")
        rounding = "ceil"
    u.node.input.insert(1, u.constant(np.zeros(0), TensorProto.FLOAT))
    u.node.attribute.append(helper.make_attribute("coordinate_transformation_mode", "asymmetric"))
    u.node.attribute.append(helper.make_attribute("nearest_mode", rounding))


def _clip(u: _Upgrade) -> None:
    for name in ("min", "max"):
        u.to_input(name, u.data_type)


def _pad(u: _Upgrade) -> None:
    u.to_input("pads", TensorProto.INT64)
    u.to_input("value", u.data_type)


def _rename(op_type: str) -> Callable[[_Upgrade], None]:
    return lambda u: setattr(u.node, "op_type", op_type)


# What to do on reaching each opset.
_STEPS: dict[tuple[int, str], Callable[[_Upgrade], None]] = {
    (9, "BatchNormalization"): _batch_norm,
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
_CHANGED = {op_type for _, op_type in _STEPS}


def raise_opset(model: ModelProto, target: int) -> None:
    scopes = Scopes(model)
    editor, facts = Editor(scopes), Facts(scopes)
    for scope in scopes:
        for node in scope.nodes:
            if node.op_type in _CHANGED and not domain_of(node) and node.input:
                upgrade = _Upgrade(node, scope, editor, facts)
                for version in range(scope.opset + 1, target + 1):
                    if step := _STEPS.get((version, upgrade.node.op_type)):
                        step(upgrade)
                while not upgrade.node.input[-1]:
                    upgrade.node.input.pop()
                editor.replace(scope, node, [upgrade.node])
    editor.commit()
    owners: list[ModelProto | FunctionProto] = [model, *model.functions]
    for owner in owners:
        for entry in owner.opset_import:
            if not domain_of(entry):
                entry.version = max(entry.version, target)
    if opset_of(model) is None:
        model.opset_import.add(domain="", version=target)
