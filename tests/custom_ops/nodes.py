"""LutSoftmax models: as `rewrite` makes them, and with attributes that it never would."""

from dataclasses import asdict, dataclass
from functools import cache

import numpy as np
from onnx import TensorProto, helper

import onnxlut
from onnxlut.arithmetic.softmax import make_method
from onnxlut.choices import BITS, METHODS


@dataclass(frozen=True)
class Setting:
    method: str = "exp2"
    bits: int = 8
    overflow: str = "shift"
    sum_entries: int | None = None

    def __str__(self):
        return "-".join(str(value) for value in asdict(self).values() if value is not None)

    def expected(self, x, axis=-1):
        return onnxlut.softmax(x, axis=axis, **asdict(self))


SETTINGS = [
    Setting(method, bits, overflow) for method in METHODS for bits in BITS for overflow in ("shift", "paper")
] + [
    Setting(method, bits, overflow, entries)
    for method in ("rexp", "lut2d")
    for bits, overflow, entries in ((2, "shift", 2), (8, "paper", 2), (8, "paper", 512), (16, "shift", 65536))
]


def _model(node, rank=None, opset=17):
    shape = None if rank is None else [f"d{i}" for i in range(rank)]
    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name in "xy")
    opsets = [helper.make_opsetid("", opset)] + [helper.make_opsetid(node.domain, 1)] * bool(node.domain)
    return helper.make_model(helper.make_graph([node], "g", [x], [y]), ir_version=8, opset_imports=opsets)


@cache
def rewritten(setting, rank=2, axis=-1, opset=17):
    softmax = _model(helper.make_node("Softmax", ["x"], ["y"], axis=axis), rank, opset)
    model = onnxlut.rewrite(softmax, backend="op", quantize=False, check=False, **asdict(setting)).model
    assert [node.op_type for node in model.graph.node] == ["LutSoftmax"]
    return model


def forged(base="exp2", **changes):
    """A valid node of the `base` method with some attributes changed. None leaves one out."""
    exp_table, sum_table = (table.entries.ravel().tolist() for table in make_method(base).tables)
    attributes = {"method": base, "bits": 8, "overflow": "shift", "axis": -1, "flatten": 0}
    attributes |= {"exp_table": exp_table, "sum_table": sum_table} | changes
    return _model(helper.make_node("LutSoftmax", ["x"], ["y"], domain="ai.onnxlut", **attributes))


def assert_same_bits(actual, expected, note=""):
    assert actual.shape == expected.shape
    if actual.tobytes() != expected.tobytes():
        np.testing.assert_array_equal(actual.view(np.uint32), expected.view(np.uint32), err_msg=note)
