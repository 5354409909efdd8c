"""The manual's example op, which every command handles with no more than its line in `OPS`."""

import re
from pathlib import Path

import numpy as np
import pytest
from onnx import TensorProto

import onnxlut
from onnxlut import ops
from onnxlut.analysis.matching import match, op
from onnxlut.ops.op import Op, Role
from onnxlut.ops.site import Site
from tests.support import normal, op_types, run, untyped

FEED = {"x": normal(4, 300)}
MODEL = untyped("s = Softmax(x)  [half] y = Div(s, two)", FEED, weights={"two": np.float32(2)})


def install(monkeypatch, factor="0.5"):
    manual = (Path(__file__).parents[2] / "docs/development.md").read_text(encoding="utf-8")
    source = re.search(r"```python\n(class Halving.*?)```", manual, re.DOTALL)[1]
    names = {"Op": Op, "Role": Role, "Site": Site, "match": match, "op": op, "TensorProto": TensorProto}
    exec(source.replace("0.5", factor), names)
    monkeypatch.setattr(ops, "OPS", [names["Halving"](), *ops.OPS])


@pytest.mark.parametrize("backend", ["graph", "fused"])
def test_it_is_replaced_and_reported(backend, monkeypatch):
    install(monkeypatch)
    result = onnxlut.rewrite(MODEL, no_divider=True, backend=backend)
    assert "Div" not in op_types(result.model)
    assert [(site.name, site.action) for site in result.report.other_sites["halving"]] == [("half", "graph")]
    assert np.array_equal(run(result.model, FEED)[0], onnxlut.softmax(FEED["x"]) / 2)


def test_verify_measures_it_and_blames_it(monkeypatch):
    install(monkeypatch, factor="0.25")
    result = onnxlut.verify(MODEL, onnxlut.rewrite(MODEL, no_divider=True).model, FEED)
    assert result.blame == ["halving"]
    assert result.other_sites["halving"][0].sqnr_db == pytest.approx(6.02, abs=0.01)
    assert result.outputs[0].kinds["softmax"].sqnr_db > 30
